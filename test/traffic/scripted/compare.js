// Runs generated cases against server.js, and compares the outcome with that under plain `node`.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { connect, freePort, request } = require('../../support/client')
const { cleanUp, launch, until } = require('../../support/launch')

const files = { 'server.js': fs.readFileSync(require.resolve('./server'), 'utf8') }
const AT_ONCE = 8
/** Idle connections that keep the first worker far over its share, and so shedding. */
const BALLAST = 100

/** `app` is the index.js that runs server.js in `workers` processes. */
async function start(t, app, { workers = 1, env, ...options } = {}) {
  const port = await freePort()
  const running = launch(t, app, { files, env: { PORT: port, ...env }, ...options })
  await running.line('listens', workers)
  return Object.assign(running, { port })
}

const isShed = async ({ port }) => {
  const headers = { script: '{ "id": "probe", "steps": [] }', connection: 'keep-alive' }
  return (await request({ port, headers })).headers.connection === 'close'
}

/** Each puts a cluster of two, started with its `env`, into one state. */
const STATES = {
  'in a calm cluster': { enter() {} },
  'with the balancer at work': {
    env: { UNEVEN: 'true' },
    endsConnections: true,
    async enter(t, app) {
      const sockets = await Promise.all(Array.from({ length: BALLAST }, () => connect(app.port)))
      cleanUp(t, () => sockets.map((socket) => socket.destroy()))
      await until(() => isShed(app))
    },
  },
  'in a drain': {
    endsConnections: true,
    enter(_t, app) {
      app.signal('SIGTERM')
      return app.line('draining', 2)
    },
  },
}

/** For each case, the bytes on the wire and what its handlers observed. */
async function play(app, cases) {
  const results = []
  const queue = cases.entries()
  const lane = async () => {
    for (const [index, { ids, text, isClosedByServer }] of queue) {
      const socket = await connect(app.port)
      socket.setEncoding('latin1').write(text)
      await Promise.all(ids.map((id) => app.line(`saw ${id} `)))
      results[index] = {
        wire: await (isClosedByServer ? socket : socket.end()).ended,
        seen: ids.map((id) => JSON.parse(fs.readFileSync(join(app.dir, `seen-${id}`), 'utf8'))),
      }
    }
  }
  await Promise.all(Array.from({ length: AT_ONCE }, lane))
  return results
}

const underPlainNode = async (t, cases) => play(await start(t, "require('./server')"), cases)

const comparable = (wire) => wire.replace(/^(connection|keep-alive):.*\r\n/gim, '').replace(/^Date: .*/gm, 'Date')
const closes = (wire) => wire.match(/^connection:.*close/gim)?.length ?? 0

/** `allow` takes what a plugin is known to change out of a handler's observations. */
function assertSame(cases, results, control, { endsConnections }, allow = (seen) => seen) {
  for (const [index, { text }] of cases.entries()) {
    const [ours, plain] = [results[index], control[index]]
    assert.deepEqual(
      { text, wire: comparable(ours.wire), seen: allow(ours.seen) },
      { text, wire: comparable(plain.wire), seen: allow(plain.seen) },
    )
  }
  const ended = results.filter(({ wire }, index) => closes(wire) > closes(control[index].wire))
  if (endsConnections) assert.ok(ended.length >= cases.length / 10, `only ${ended.length} connections were ended`)
}

module.exports = { STATES, start, play, underPlainNode, assertSame }
