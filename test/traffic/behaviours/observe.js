// What a client can see of an app.
const { request } = require('../../support/client')

/** The status, or the code of the failure. */
const outcome = (options) =>
  request({ timeout: 30_000, ...options }).then(
    ({ status }) => status,
    (error) => error.code ?? error.message,
  )

/** Kills the worker that listened last, and waits for `count` listens in all. */
async function crash(app, count = 2) {
  process.kill((await app.listening(count - 1)).at(-1).pid, 'SIGKILL')
  await app.listening(count)
}

/** The JSON of the first line that the app begins with `saw`. */
const saw = (app) => app.json('saw')

module.exports = { outcome, crash, saw }
