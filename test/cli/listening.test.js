// Who listens, the app or the command, and on which address.
const assert = require('node:assert/strict')
const { execFileSync } = require('node:child_process')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { freePort, isRefused, oneConnection } = require('../support/client')
const { ctl } = require('../support/ctl')
const { ROOT, folder, run, until } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')
const { bin } = require('../../package.json')

const ANSWER = 'JSON.stringify({ pid: process.pid })'
const HANDLER = `(request, response) => response.end(${ANSWER})`
const BUSY = 'setInterval(() => {}, 1000);'

function command(t, files, args, env, prefix = []) {
  const dir = folder(t, typeof files === 'string' ? { 'app.js': files } : files)
  const line = [...prefix, process.execPath, join(ROOT, bin.thronged), '--workers', '2', '--no-stack', ...args]
  const app = run(t, line, { dir, env: { TMPDIR: dir, ...env } })
  return Object.assign(app, { reload: () => ctl(t, dir, ['reload']) })
}

async function start(t, files, ...args) {
  const port = await freePort()
  const app = Object.assign(command(t, files, ['-p', String(port), ...args]), { port })
  await app.line('reload with')
  return app
}

/** An Express app that is exported at once, and has its routes only when it listens. */
const late = (when, host) => `const app = module.exports = require('express')()
  ;${when}(() => app.use(${HANDLER}).listen(process.env.PORT, ${host}(error) => { if (error) throw error; console.log('own listen') }))`
const inMs = (time) => `((action) => setTimeout(action, ${time}))`

describe('an app that exports itself', { concurrency: 3 }, () => {
  for (const [name, code] of [
    ['on 0.0.0.0 after 300 ms', late(inMs(300), "'0.0.0.0', ")],
    ['after setImmediate', late('setImmediate', '')],
    ['after more than a second', late(inMs(1200), "'127.0.0.1', ")],
  ]) {
    test(`and listens ${name} starts and reloads with no early answer`, async (t) => {
      const app = await start(t, code)
      const clients = load(t, app.port, { keptAlive: 1, slow: 0 })
      await app.line('own listen', 2)
      assert.equal((await app.reload()).code, 0)
      assert.deepEqual([await clients.stop(), app.stderr], [[], ''])
    })
  }

  test('and never listens, but has other work, is served after one line that names the flags', async (t) => {
    const app = await start(t, `${BUSY} module.exports = ${HANDLER}`)
    const { pid } = (await app.get()).json
    process.kill(pid, 'SIGKILL')
    await app.line('starting a replacement')
    assert.equal((await app.get()).status, 200)
    assert.equal(app.matching(/has not listened after 5 s.*--listen.*--no-listen/).length, 1)
  })

  test('as a function with no parameter, and has work of its own, is not served', async (t) => {
    const app = await start(
      t,
      `const start = () => { ${BUSY} }; module.exports = start; if (require.main === module) start()`,
    )
    await app.line(/declares no parameter.*--listen/)
    assert.equal(await isRefused(app.port), true)
    assert.deepEqual([await app.stop(), app.matching('--listen').length], [0, 1])
  })

  test('and listens only after that wait takes the socket over, whatever its host', async (t) => {
    const gate =
      "((action) => { const poll = setInterval(() => require('node:fs').existsSync('.gate-db') && setImmediate(action, clearInterval(poll)), 10) })"
    const app = await start(t, late(gate, "'0.0.0.0', "))
    app.open('db')
    await app.line('own listen', 2)
    assert.equal((await app.reload()).code, 0)
    assert.equal((await app.get()).status, 200)
    assert.doesNotMatch(app.stderr, /EADDRINUSE|exited/)
  })

  test('and listens just as the command has asked for the socket takes it over too', async (t) => {
    const asked = `((action) => require('node:diagnostics_channel').channel('tracing:net.server.listen:asyncStart')
      .subscribe(() => { if (action) process.nextTick(action); action = undefined }))`
    const app = await start(t, late(asked, ''))
    await app.line('own listen', 2)
    assert.deepEqual([(await app.get()).status, app.stderr], [200, ''])
  })

  test('is served at once with --listen, and never with --no-listen', async (t) => {
    const served = await start(t, `${BUSY} module.exports = ${HANDLER}`, '--listen')
    assert.deepEqual([(await served.get()).status, served.stderr], [200, ''])
    const left = await start(t, `module.exports = ${HANDLER}`, '--no-listen')
    assert.ok(await isRefused(left.port))
  })

  test('does not hear that it ran out of work', async (t) => {
    const app = await start(
      t,
      `process.on('beforeExit', () => console.log('closing the pool')); module.exports = ${HANDLER}`,
    )
    assert.deepEqual([(await app.get()).status, app.matching('closing')], [200, []])
  })

  test('as a Fastify app is served', async (t) => {
    const app = await start(
      t,
      `module.exports = require('fastify')().register(async (app) => app.get('/', () => ${ANSWER}))`,
    )
    assert.ok((await app.get()).json.pid > 0)
  })

  test('as { fetch } is served, with bodies, cookies and errors', async (t) => {
    const code = `export default { async fetch(request) {
      const { pathname } = new URL(request.url)
      if (pathname === '/throw') throw new Error('a bug')
      if (pathname === '/broken') return new Response(new ReadableStream({ pull: (body) => body.error(new Error('no more')) }))
      const body = pathname === '/echo' ? await request.text() : pathname
      return new Response(body, { status: 201, headers: [['set-cookie', 'a=1'], ['set-cookie', 'b=2']] })
    } }`
    const app = await start(t, { 'app.mjs': code }, 'app.mjs')
    const [agent, body] = [oneConnection(t), 'x'.repeat(300_000)]
    const echo = await app.get('/echo', { agent, body })
    assert.deepEqual([echo.status, echo.text, echo.headers['set-cookie']], [201, body, ['a=1', 'b=2']])
    assert.equal((await app.get('/unread', { agent, body })).text, '/unread')
    assert.equal((await app.get('//a/b', { agent, headers: { host: 'site/admin?' } })).text, '//a/b')
    await assert.rejects(app.get('/broken'))
    await app.line('the body of a response failed')
    assert.equal((await app.get('/throw')).status, 500)
  })
})

test('--address holds for an app that listens by itself, however it writes that', { skip: needs('ss') }, async (t) => {
  const ports = [await freePort(), await freePort(), await freePort()]
  const code = `const server = () => require('node:net').createServer().on('listening', () => console.log('up'))
    server().listen(process.env.PORT, '0.0.0.0', 100); server().listen(${ports[0]})
    server().listen({ port: '${ports[1]}', host: '::' }); server().listen(${ports[2]}, () => {})`
  const app = await start(t, code, '--host', ' 127.0.0.1\r')
  await app.line(/^up/, 8)
  for (const port of [app.port, ...ports]) {
    assert.equal(String(execFileSync('ss', ['-Hltn', `sport = :${port}`])).split(/\s+/)[3], `127.0.0.1:${port}`)
  }
})

test('an app that reads PORT listens on 8080 where none is set', { skip: needs('networkNamespace') }, async (t) => {
  const app = command(t, `require('node:http').createServer().listen(process.env.PORT)`, [], {}, ['unshare', '-n'])
  await app.line('2 workers on port 8080')
})

test("--import, --require and --env-file are the workers' alone, and a reload reads the file again", async (t) => {
  const files = {
    'app.js': 'module.exports = (_, response) => response.end([globalThis.a, globalThis.b, process.env.C].join())',
    'a.mjs': "globalThis.a = 1; console.log('imported')",
    'b.js': 'globalThis.b = 2',
    '.env': 'C=3',
  }
  const app = await start(t, files, '--import', './a.mjs', '-r', './b.js', '--env-file', '.env')
  assert.deepEqual([(await app.get()).text, app.matching('imported').length], ['1,2,3', 2])
  app.write('.env', 'D=4')
  await app.reload()
  await until(async () => (await app.get()).text === '1,2,')
})

test('--check, --ready-when, --handlers, --sticky and --reload-signal', async (t) => {
  const code = (
    status,
  ) => `require('node:http').createServer((request, response) => response.writeHead(${status}).end(${ANSWER}))
    .on('request', ({ url }) => console.log('asked', url)).listen(process.env.PORT, () => process.send('ready'))`
  const flags = '--check /up --ready-when ready --handlers last --sticky --reload-signal hup --log-level info'
  const app = await start(t, code(200), ...flags.split(' '))
  await app.line(`reload with: kill -HUP ${app.pid}`)
  const replies = await Promise.all(Array.from({ length: 10 }, () => app.get()))
  assert.equal(new Set(replies.map(({ json }) => json.pid)).size, 1)
  app.signal('SIGHUP')
  await app.line('reloaded')
  assert.equal(app.matching('asked /up').length, 2)
})

test("with --reload-signal none, nodemon's SIGUSR2 ends the cluster", async (t) => {
  const app = await start(t, `module.exports = ${HANDLER}`, '--reload-signal', 'none')
  await app.line('reload with: throngctl reload')
  app.signal('SIGUSR2')
  assert.equal(await app.exitCode, 'SIGUSR2')
})

test('a number with no unit gets a warning that names it, and no writable folder gets none', async (t) => {
  const args = ['-p', String(await freePort()), '--grace', '25', '--max-memory', '450', '--poll', '1s']
  const app = command(t, `module.exports = ${HANDLER}`, args, { TMPDIR: '/nonexistent' })
  await app.line('--grace 25 means 25 ms; did you mean 25s?')
  await app.line('--max-memory 450 means 450 bytes; did you mean 450MB?')
  await app.line('--poll does nothing without')
  await app.line('the limit of 450 bytes')
  assert.doesNotMatch(app.stderr, /throngctl/)
})

test('each further mistake gets one line and exit 2', async (t) => {
  for (const [args, message] of [
    [['--address='], /--address must be an IP address/],
    [['--address', '127.0.0.1:80'], /with no port/],
    [['--address', '127.0.0'], /--address must be/],
    [['--host', '::1', '--addr', '0.0.0.0'], /given once/],
    [['--listen', '--no-listen'], /not both/],
    [['--reload-signal', 'TERM'], /--reload-signal must be none/],
    [['--check', 'health'], /--check must be a path/],
    [['--metrics-host', '::'], /needs --metrics-port/],
    ...(process.features.typescript ? [] : [[['app.ts'], /cannot run app.ts.*--import tsx/]]),
  ]) {
    const app = command(t, { 'app.js': '', 'app.ts': 'const a: number = 1' }, args)
    assert.deepEqual([args, await app.exitCode, app.lines.length], [args, 2, 1])
    assert.match(app.stderr, message)
  }
})
