const assert = require('node:assert/strict')
const { join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { ROOT, folder, run, until } = require('../support/launch')
const { load } = require('../support/load')
const { bin, version } = require('../../package.json')

const command = (t, files, args, env) =>
  run(t, [process.execPath, join(ROOT, bin.thronged), ...args], { dir: folder(t, files), env })

async function start(t, files, ...args) {
  const port = await freePort()
  const app = Object.assign(command(t, files, ['-p', String(port), '--addr', '127.0.0.1', '-c', '2', ...args]), {
    port,
  })
  await app.line('reload with')
  return app
}

const HANDLER = `(request, response) => request.url === '/throw'
  ? setTimeout(() => { throw new Error('a bug') })
  : response.end(JSON.stringify({ pid: process.pid, args: process.argv.slice(2), said: console.log('said', 1n) }))`
const SERVER = `require('node:http').createServer(${HANDLER})`
const LISTEN = "listen(process.env.PORT, '127.0.0.1', () => console.log('own listen'))"

for (const [kind, files, args = []] of [
  ['an exported handler in app.js', { 'app.js': `module.exports = ${HANDLER}`, 'index.js': 'wrong' }],
  ['an exported server in server.js', { 'server.js': `module.exports = ${SERVER}` }],
  ['a compiled default export', { 'index.js': `exports.__esModule = true; exports.default = ${HANDLER}` }],
  ['an ES module', { 'web.mjs': `await 0; export default ${HANDLER}` }, ['web.mjs']],
  [
    "package.json's main",
    { 'package.json': '\ufeff{ "type": "module", "main": "lib/a.js" }', 'lib/a.js': `export default ${HANDLER}` },
  ],
  ['an app that listens itself', { 'app.js': `if (require.main === module) ${SERVER}.${LISTEN}` }],
  ['a server that is exported and listens', { 'app.js': `module.exports = ${SERVER}.${LISTEN}` }],
  [
    'an Express app that is exported and listens',
    { 'app.js': `module.exports = require('express')().use(${HANDLER}); module.exports.${LISTEN}` },
  ],
]) {
  test(`runs ${kind}`, async (t) => {
    const app = await start(t, files, ...args, '--', '--port', 'x')
    assert.deepEqual(app.matching('thronged'), [
      `thronged: 2 workers on 127.0.0.1:${app.port}; reload with: kill -USR2 ${app.pid}`,
    ])
    assert.deepEqual((await app.get()).json.args, ['--port', 'x'])
    assert.equal(await app.stop(), 0)
    assert.equal(app.stderr, '')
  })
}

for (const made of [SERVER, `require('express')().use(${HANDLER})`]) {
  test(`${made.slice(0, 30)}, exported and listening only later, takes the socket over`, async (t) => {
    const app = await start(t, {
      'app.js': `module.exports = ${made}; setTimeout(() => module.exports.${LISTEN}, 500)`,
    })
    await app.line('own listen', 2)
    assert.equal((await app.get()).status, 200)
    assert.equal(await app.stop(), 0)
    assert.equal(app.stderr, '')
  })
}

test('the app is never loaded in the master, and need not listen', async (t) => {
  const app = await start(t, { 'app.js': "console.log('loaded in', require('node:cluster').isWorker)" })
  assert.deepEqual(app.matching('loaded'), ['loaded in true', 'loaded in true'])
  await app.line('2 workers started, not listening yet')
})

test('reload, guard and heartbeat are on', async (t) => {
  const app = await start(t, { 'app.js': `module.exports = ${HANDLER}` }, '--log-level', 'info')
  assert.equal((await app.get('/throw')).status, 500)
  const clients = load(t, app.port, { slow: 0, keptAlive: 1 })
  app.signal('SIGUSR2')
  await app.line('reloaded')
  assert.deepEqual(await clients.stop(), [])
  const beats = await start(t, { 'app.js': "console.log('has heartbeat', 'THRONGED_HEARTBEAT_FD' in process.env)" })
  await beats.line('has heartbeat true')
})

test('--no-guard, --lifetime and --grace', async (t) => {
  const app = await start(
    t,
    { 'app.js': `module.exports = ${HANDLER}` },
    '--no-guard',
    '--lifetime=0',
    '--grace',
    '1s',
    '-c1',
  )
  await assert.rejects(app.get('/throw'))
  assert.equal(await app.exitCode, 1)
})

test('a promise that a request does not await fails it, and --no-guard, which the log names, cures that', async (t) => {
  const files = {
    'app.js': `process.on('unhandledRejection', () => {})
      module.exports = (_request, response) => {
        Promise.reject(new Error('not awaited'))
        if (process.argv.includes('answers')) setImmediate(() => response.end())
      }`,
  }
  const guarded = await start(t, files)
  assert.equal((await guarded.get()).status, 500)
  await guarded.line(/GET \/ failed in worker \d, by an unhandled rejection;.* or add --no-guard$/)
  const unguarded = await start(t, files, '--no-guard', '--', 'answers')
  assert.equal((await unguarded.get()).status, 200)
})

test('--adaptor, --poll, --health-port, --metrics-port and --max-memory', async (t) => {
  const [health, metrics] = [await freePort(), await freePort()]
  const files = {
    'app.js': `module.exports = ${HANDLER}`,
    'adaptor.js': "module.exports = (pid, { type, subtype, data }) => console.log('got', type, subtype, data[0])",
  }
  const flags = `-a adaptor.js --poll 50 --health-port ${health} --metrics-port ${metrics} --max-memory 1MB`
  const app = await start(t, files, ...flags.split(' '))
  await app.get()
  await app.line('got console log said')
  await app.line('got metrics memory', 10)
  await app.line('recycle memory is too low')
  assert.deepEqual(app.matching(/^said/), [])
  assert.equal((await request({ port: health, path: '/ready' })).status, 200)
  assert.match((await request({ port: metrics, path: '/metrics' })).text, /thronged_workers{state="ready"} 2/)
})

test('the flags for a reload, for signals, and for keep-alive, the slot and heartbeat', async (t) => {
  const server = ({ say, web }) => {
    say('began', process.env.SEAT, String(process.env.WORKER_ID))
    process.on('SIGTERM', () => require('node:fs').existsSync('.gate-stop') && process.exit())
    web()
  }
  const flags =
    '-c 1 --surge 0 --probation 50ms --reload-grace 600 --grace 9s --keep-alive 77s --slot-variable SEAT ' +
    '--heartbeat-timeout 2s --log-level debug --signals'
  const app = command(t, { 'app.js': server }, [...flags.split(' '), 'term, SIGHUP'])
  await app.listening()
  await app.line('is ready')
  const { headers } = await app.get('/', { headers: { connection: 'keep-alive' } })
  assert.equal(headers['keep-alive'], 'timeout=77')
  app.signal('SIGUSR2')
  await app.line('on probation for 50 ms')
  await app.line('began', 2)
  assert.deepEqual(app.matching(/^began/), Array(2).fill('began 0 undefined'))
  assert.match(app.stderr, /--reload-grace 600 means 600 ms.*grace \(600 ms\) ended.*worker 2 [^\n]* was forked/s)
  await assert.rejects(app.get('/spin'))
  await app.line('it was silent for 2000 ms')
  await app.listening(3)
  app.open('stop')
  app.signal('SIGHUP')
  assert.equal(await app.exitCode, 0)
})

test('--env-file gives the master its variables too, and a reload reads it again', async (t) => {
  const files = {
    '.env': 'WEB_CONCURRENCY=3\nA=1\nB=1\nC=1',
    'app.js': 'console.log("has", process.env.A, process.env.B, process.env.C)',
  }
  const app = command(t, files, ['--env-file', '.env'], { C: 'real' })
  assert.match(await app.line('reload with'), /^thronged: 3 workers/)
  assert.deepEqual(app.matching(/^has/), Array(3).fill('has 1 1 real'))
  app.write('.env', 'A=2\nC=2')
  app.signal('SIGUSR2')
  assert.equal(await app.line(/^has/, 4), 'has 2 undefined real')
})

test('--root with --watch', async (t) => {
  const page = (text) => `module.exports = (_, response) => response.end('${text}')`
  const app = await start(t, { 'www/index.js': page('old'), 'www/a.txt': 'file' }, '--root', 'www', '--watch')
  assert.deepEqual([(await app.get()).text, (await app.get('/a.txt')).text], ['old', 'file'])
  app.write('www/index.js', page('new'))
  await until(async () => (await app.get()).text === 'new')
})

test('--help and --version', async (t) => {
  const [help, shown] = [command(t, {}, ['--help']), command(t, {}, ['--version'])]
  assert.deepEqual([await help.exitCode, await shown.exitCode, shown.lines], [0, 0, [version]])
  assert.match(help.lines[0], /^Usage: thronged/)
})

for (const [args, message, env] of [
  [['--prot', '80'], /unknown option '--prot'; did you mean '--port'/],
  [['-z'], /unknown option '-z'/],
  [['missing.js'], /the file must be a file that exists, but is 'missing.js'/],
  [[], /found no main in package.json/],
  [['a.js', 'extra'], /the app's own arguments after --/],
  [['a.js', '-p', 'http'], /--port must be a whole number from 0 to 65535, but is 'http'/],
  [['a.js', '-p', '-1'], /--port must be a whole number/],
  [['a.js', '-p'], /-p needs a value/],
  [['a.js', '-p', '--watch'], /-p needs a value/],
  [['a.js', '--watch=yes'], /--watch takes no value/],
  [['a.js', '-c', '0'], /--cpus must be/],
  [['a.js', '-c', 'config.yaml'], /--cpus must be .* but is 'config.yaml'; the app's own flags go after --\n/],
  [['a.js', '--config', 'x.yaml'], /unknown option '--config'; see --help; the app's own flags go after --\n/],
  [['-c', 'many', 'a.js'], /but is 'many'\n/],
  [['a.tsx'], /cannot run a\.tsx; run npm install tsx, and add --import tsx/],
  [['a.jsx'], /cannot run a\.jsx; run npm install tsx, and add --import tsx/],
  [['a.js', '--grace', 'soon\nforged'], /--grace must be a duration/],
  [['a.js', '--probation', 'Infinity'], /--probation must be a duration that ends/],
  [['a.js', '--surge', '-1'], /--surge must be a whole number of 0 or more/],
  [['a.js', '--reload-grace', 'long'], /--reload-grace must be a duration/],
  [['a.js', '--keep-alive', 'yes'], /--keep-alive must be a duration/],
  [['a.js', '--signals', 'TERM,KILL'], /--signals must be a list of signals/],
  [['a.js', '--signals', 'USR2'], /--signals has SIGUSR2, which reloads; choose another --reload-signal/],
  [['a.js', '--heartbeat-timeout', '0'], /--heartbeat-timeout must be longer than 0/],
  [['a.js', '--slot-variable', 'A=B'], /--slot-variable must be the name of a variable/],
  [['a.js', '-a', 'none.js'], /--adaptor must be the path of a module/],
  [['a.js', '--root', '.'], /a file or --root, not both/],
  [['--root', 'a.js'], /--root must be a folder/],
  [['a.js'], /WEB_CONCURRENCY must be/, { WEB_CONCURRENCY: 'lots' }],
  [['a.js'], /PORT must be/, { PORT: 'eighty' }],
]) {
  test(`${JSON.stringify([args, env])} gets one line and exit 2`, async (t) => {
    const app = command(t, { 'a.js': '', 'a.tsx': '<p />', 'a.jsx': '<p />' }, args, env)
    assert.equal(await app.exitCode, 2)
    assert.equal(app.lines.length, 1)
    assert.match(app.stderr, message)
  })
}

test('a reload advises --env-file for a file that only the master loads, and that cures it', async (t) => {
  const files = {
    'app.js': `console.log('value', process.env.V); ${SERVER}.${LISTEN}`,
    'load.js': "if (require('node:cluster').isPrimary) require('dotenv').config({ path: '.env.production' })",
    '.env.production': 'V=old',
  }
  const reloadWith = async (...flags) => {
    const args = ['app.js', '-p', String(await freePort()), '-c', '1', ...flags]
    const app = command(t, files, args, { NODE_OPTIONS: '-r ./load.js' })
    await app.line('reload with')
    app.write('.env.production', 'V=new')
    app.signal('SIGUSR2')
    return app
  }
  const warned = await reloadWith()
  assert.match(await warned.line('the new code serves'), /add --env-file \.env\.production, where a later file wins/)
  const cured = await reloadWith('--env-file', '.env.production')
  assert.equal(await cured.line(/^value/, 2), 'value new')
})
