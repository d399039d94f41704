// The working directory is deleted under a running app whose code is elsewhere.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { freePort } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')

const index = ({ throng, web }, { worker, reloads }) =>
  throng({ count: 1, worker: worker ?? (() => web()), plugins: reloads ? [require('thronged/reload').reload()] : [] })
const server = ({ web }) => web({ port: process.env.PORT, host: '127.0.0.1' })

for (const [name, data, { command, env } = {}] of [
  ['throng, as the control', {}, { env: { LAUNCHER: 'throng' } }],
  ['a worker function', {}],
  ['a worker file', { worker: './server.js' }],
  ['reload()', { worker: '../app/server.js', reloads: true }],
  ['the command', {}, { command: [join(ROOT, 'dist/cli/main.js'), '../app/server.js'] }],
]) {
  test(`a worker is replaced after the working directory has been deleted: ${name}`, async (t) => {
    const dir = folder(t, { 'app/index.js': index, 'app/server.js': server, 'work/file': '' }, data)
    const cwd = join(dir, 'work')
    const args = command ?? [join(dir, 'app/index.js')]
    const app = run(t, [process.execPath, ...args], {
      dir,
      cwd,
      env: { PORT: await freePort(), WEB_CONCURRENCY: 1, ...env },
    })
    const [first] = await app.listening()
    fs.rmSync(cwd, { recursive: true })
    process.kill(first.pid, 'SIGKILL')
    const [, second] = await app.listening(2)
    assert.equal((await app.get('/', { port: second.port })).json.pid, second.pid)
  })
}
