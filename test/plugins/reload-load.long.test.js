// Reloads under load, against each kind of server.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { launch, certificateFiles, until } = require('../support/launch')
const { load } = require('../support/load')

const server = ({ throng, web, handler, announce, certificate, whoami, say, sleep }, { kind, count, own, late }) =>
  throng({
    count,
    grace: Infinity,
    logLevel: 'info',
    plugins: [require('thronged/reload').reload({ settle: 50 })],
    async worker(id, disconnect) {
      if (late && id > count) await sleep(late)
      setInterval(() => {}, 1000)
      let close
      if (kind === 'fastify') {
        const app = require('fastify')()
        app.addContentTypeParser('*', { parseAs: 'string' }, (_request, body, done) => done(null, body))
        app.post('/', whoami).post('/slow', () => sleep(120, whoami()))
        announce(app.server)
        await app.listen({ port: 0, host: '127.0.0.1' })
        close = (done) => app.close().then(done)
      } else {
        const made = {
          http: () => require('node:http').createServer(handler),
          https: () => require('node:https').createServer(certificate(), handler),
          h2c: () => require('node:http2').createServer(handler),
          h2: () => require('node:http2').createSecureServer(certificate(), handler),
          express: () => require('node:http').createServer(require('express')().use(handler)),
        }[kind]()
        web(undefined, made)
        close = (done) => made.close(done)
      }
      if (own) process.once('SIGTERM', () => close((error) => disconnect(say('closed', String(error)))))
    },
  })

const cases = ['http', 'https', 'h2c', 'h2', 'express', 'fastify'].flatMap((kind) =>
  [false, true].flatMap((own) => [1, 2].map((count) => ({ kind, own, count }))),
)

for (const data of [...cases, { kind: 'http', own: false, count: 1, late: 2000 }]) {
  const { kind, own, count, late } = data
  const name = `${kind}, ${count} worker(s)${own ? ', own handler' : ''}${late ? ', listening late' : ''}`
  test(`no request is lost in two reloads: ${name}`, async (t) => {
    const app = launch(t, server, { data, files: certificateFiles() })
    await app.listening(count)
    await app.line('is ready', count)
    const clients = load(t, app.port, { tls: kind === 'https' || kind === 'h2', h2: kind.startsWith('h2') })
    for (const round of [1, 2]) {
      await clients.more(30)
      app.signal('SIGUSR2')
      await app.line('reloaded', round)
    }
    await app.line('exited with code 0', 2 * count)
    await until(() => clients.last.id > 2 * count)
    assert.deepEqual(await clients.stop(), [])
    assert.equal(await app.stop(), 0)
    assert.deepEqual(app.matching(/^closed/), Array(own ? 3 * count : 0).fill('closed undefined'))
  })
}
