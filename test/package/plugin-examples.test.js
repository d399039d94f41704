// Each example runs from a copy, which a test may edit.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { io } = require('socket.io-client')
const { freePort, request } = require('../support/client')
const { ROOT, folder, run, until } = require('../support/launch')
const { needs } = require('../support/needs')

function example(name, check, { entry = 'index.js', skip } = {}) {
  test(name, { skip }, async (t) => {
    const [dir, port, sidePort] = [folder(t), await freePort(), await freePort()]
    fs.cpSync(join(ROOT, 'examples', name), dir, { recursive: true })
    const env = { PORT: port, HEALTH_PORT: sidePort, METRICS_PORT: sidePort, WEB_CONCURRENCY: name === 'chat' ? 2 : 1 }
    const app = Object.assign(run(t, [process.execPath, entry], { dir, env }), { port })
    const first = await until(() => app.get().catch((error) => assert.equal(error.code, 'ECONNREFUSED')))
    const edit = (file, from, to) => app.write(file, fs.readFileSync(join(dir, file), 'utf8').replace(from, to))
    const serves = (text) => until(async () => (await app.get()).text.includes(text))
    await check({ t, app, text: first.text, edit, serves, side: (path) => request({ port: sidePort, path }) })
    if (app.child.exitCode === null) app.signal('SIGTERM')
    assert.equal(await app.exitCode, 0)
  })
}

example('serve', ({ text }) => assert.equal(text, 'Hello from slot 0\n'))

example('command', ({ text }) => assert.match(text, /^Hello from an app/), { entry: join(ROOT, 'dist/cli/main.js') })

example('reload', async ({ app, edit, serves }) => {
  await app.line(`kill -USR2 ${app.pid}`)
  edit('server.js', 'version 1', 'version 2')
  app.signal('SIGUSR2')
  await serves('version 2')
})

example('watch', async ({ edit, serves }) => {
  edit('server.js', 'version 1', 'version 2')
  await serves('version 2')
})

example('heartbeat', async ({ app, serves }) => {
  await assert.rejects(app.get('/hang'))
  await app.line(/at answer \(.*index\.js:\d+/)
  await serves('alive')
})

example('recycle', async ({ app, serves }) => {
  await serves('22 MB')
  await app.line('it has answered 20 requests')
})

example('health', async ({ app, side }) => {
  await until(async () => (await side('/ready')).status === 200)
  app.signal('SIGTERM')
  await until(async () => (await side('/ready')).status === 503)
  assert.equal((await app.get()).text, 'serving\n')
})

example('metrics', async ({ app, side }) => {
  await app.line('answered 200 in')
  assert.match((await side('/metrics')).text, /thronged_requests_total{status="200"} 1\n/)
})

example('guard', async ({ app }) => {
  assert.deepEqual([(await app.get('/bug')).status, (await app.get()).text], [500, 'fine\n'])
})

example('identity', ({ text }) => assert.match(text, /^demo: worker 0, uid [1-9]/), { skip: needs('setuid') })

example('messaging', async ({ app, text }) =>
  assert.deepEqual([text, (await app.get()).text], ['visit 1\n', 'visit 2\n']),
)

example('plugin', async ({ app }) => {
  await app.stop()
  assert.equal(app.stderr, 'thronged: slot 0 took 1 connections\n')
})

example('webroot', async ({ app, text, edit, serves }) => {
  assert.match(text, /<h1>Hello from a page/)
  assert.match((await app.get('/assets/clock.js')).text, /^fetch/)
  assert.match((await app.get('/time.js')).text, /^\d{4}-/)
  assert.equal((await app.get('/lib/greeting.js')).status, 403)
  edit('www/lib/greeting.js', 'Hello', 'Welcome')
  await serves('Welcome from a page')
})

example('chat', async ({ t, app, text }) => {
  assert.match(text, /<title>Chat/)
  const clients = [1, 2, 3, 4, 5, 6].map((host) =>
    io(`http://127.0.0.1:${app.port}`, {
      forceNew: true,
      reconnection: false,
      extraHeaders: { 'x-forwarded-for': `client ${host}` },
    }),
  )
  t.after(() => clients.map((client) => client.close()))
  await Promise.all(clients.map((client) => once(client, 'connect')))
  const heard = []
  clients[0].on('said', (line) => heard.push(line))
  for (const client of clients) client.emit('say', 'hi')
  await until(() => heard.length === clients.length)
  assert.deepEqual(new Set(heard), new Set(['slot 0: hi', 'slot 1: hi']))
})
