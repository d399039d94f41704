// Sockets whose options or files change while the cluster runs, in ways that throng has no counterpart for.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { HOST, connect, freePort, request } = require('../support/client')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')

const reloading = ({ throng, web, say }, { options, later }) =>
  throng({
    count: 2,
    plugins: [require('thronged/reload').reload({ settle: 0 })],
    master: (cluster) => cluster.on('exit', () => say('exit')),
    worker(id) {
      if (options.path) require('node:fs').rmSync(options.path, { force: true })
      web({ ...options, ...(id > 2 && later) })
    },
  })

test('reusePort loses nothing in a reload', { skip: needs('reusePort') }, async (t) => {
  const port = await freePort()
  const app = launch(t, reloading, { data: { options: { port, host: HOST, reusePort: true } } })
  await app.listening(2)
  const clients = load(t, port, { fresh: 16 })
  for (const exits of [2, 4]) {
    app.signal('SIGUSR2')
    await app.line('exit', exits)
  }
  assert.deepEqual(await clients.stop(), [])
})

test('a reload that cannot change ipv6Only says so', { skip: needs('ipv6') }, async (t) => {
  const options = { port: await freePort(), host: '::' }
  const app = launch(t, reloading, { data: { options, later: { ipv6Only: true } } })
  await app.listening(2)
  app.signal('SIGUSR2')
  await app.line('exit', 2)
  assert.match(app.stderr, /^thronged: port \d+ keeps its first ipv6Only .* restart to change them\n$/)
})

test('workers that each remove the Unix socket first all serve, also after a reload', async (t) => {
  const app = launch(t, reloading, { data: { options: { path: 'a.sock' } } })
  const bothServe = (ids) => {
    const missing = new Set(ids)
    const get = () => request({ socketPath: `${app.dir}/a.sock` }).then(({ json }) => missing.delete(json.id))
    return until(() => Promise.all([get(), get(), get(), get()]).then(() => missing.size === 0))
  }
  await app.listening(2)
  await bothServe([1, 2])
  app.signal('SIGUSR2')
  await app.line('exit', 2)
  await bothServe([3, 4])
})

test('clients that wait on a Unix socket are served by a replacement that removes it', async (t) => {
  const app = launch(t, ({ throng, web, gate, say }) =>
    throng(1, async (id) => {
      if (id > 1) await gate(say('booting') ?? 'boot')
      require('node:fs').rmSync('a.sock', { force: true })
      web('a.sock')
    }),
  )
  process.kill((await app.listening())[0].pid, 'SIGKILL')
  await app.line('booting')
  const sockets = await Promise.all([1, 2, 3].map(() => connect({ path: `${app.dir}/a.sock` })))
  for (const socket of sockets) socket.write('GET / HTTP/1.0\r\n\r\n')
  app.open('boot')
  for (const socket of sockets) assert.match(await socket.ended, /^HTTP\/1.1 200/)
  assert.equal((await request({ socketPath: `${app.dir}/a.sock` })).status, 200)
})

for (const [change, address, skip] of [
  // macOS lets a socket on one host share its port with a socket on every interface.
  ['adds a host', { host: '0.0.0.0' }, needs('linux')],
  ['turns exclusive on', { exclusive: true }],
]) {
  test(`a successor that ${change} is told that this needs a restart`, { skip }, async (t) => {
    const source = ({ throng, web, say }, { port, address }) =>
      throng({
        count: 1,
        master: (cluster) =>
          cluster.once('started', () => cluster.replace({ slot: 0 }).catch(({ message }) => say('failed:', message))),
        worker: (id) => web({ port, ...(id > 1 && address) }),
      })
    const app = launch(t, source, { data: { port: await freePort(), address } })
    assert.match(await app.line('failed:'), /the address has changed: .* on every interface, so this needs a restart/)
    assert.doesNotMatch(app.stderr, /Another program/)
  })
}
