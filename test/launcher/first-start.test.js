// A start that cannot succeed, and workers that have nothing to do.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch } = require('../support/launch')

const launcher = ({ throng, say }, { watches, ...options }) =>
  throng({
    count: 2,
    worker: './server.js',
    plugins: watches ? [require('thronged/watch').watch()] : [],
    master: (cluster) => cluster.on('fork', () => say('fork')),
    ...options,
  })
const start = (t, code, data = {}) => launch(t, launcher, { data, files: { [data.worker ?? 'server.js']: code } })

for (const [kind, code, reason, data] of [
  ['a missing module', "require('./missing')", /Cannot find module '.\/missing', required by \S+server.js\)$/],
  ['a missing package', "import 'missing'", /Cannot find package 'missing'/, { worker: 'server.mjs' }],
  ['a missing export', "import { none } from 'node:fs'", /does not provide an export named/, { worker: 'server.mjs' }],
  ['a syntax error', '\nconst = 1', /SyntaxError: .*, at \S+server.js:2\)$/],
  ['a syntax error in an ES module', 'const = 1', /SyntaxError/, { worker: 'server.mjs' }],
  ['a flag that Node does not know', '', /exited with code 9/, { execArgv: ['--no-such-flag'] }],
]) {
  test(`${kind} ends the start at once, with one reason`, async (t) => {
    const app = start(t, code, data)
    assert.equal(await app.exitCode, 1)
    assert.equal(app.matching(/^fork/).length, 2)
    const [line, ...others] = app.matching(/^thronged:/)
    assert.match(line, /^thronged: the app cannot start: /)
    assert.match(line, reason)
    assert.deepEqual(others, [])
  })
}

for (const [kind, code, data] of [
  ['a written lifetime', "require('./missing')", { lifetime: '1h' }],
  ['watch()', "require('./missing')", { watches: true }],
  ['an error that may pass', "throw new Error('no database:\\n  refused')"],
  ["a service's answer that is no JSON", "JSON.parse('<html>')"],
]) {
  test(`${kind} keeps the master waiting`, async (t) => {
    const app = start(t, code, data)
    await app.line('starting a replacement', 3)
    assert.doesNotMatch(app.stderr, /cannot start|\\x0a/)
  })
}

test('once a worker has been ready, a missing module is a crash like any other', async (t) => {
  const app = start(t, ({ web }) => web().on('request', () => setImmediate(() => require('./missing'))), { count: 1 })
  await app.listening()
  await app.get().catch(() => {})
  await app.listening(2)
})

test('a worker that keeps exiting 0 at once gets one warning', async (t) => {
  const app = start(t, "console.log('Usage: …'); process.exit(0)", { count: 1, respawn: { delay: 0 } })
  await app.line('Usage', 8)
  assert.equal(app.matching('workers keep exiting with code 0').length, 1)
})
