// guard together with @sentry/node, which reports to a mock on loopback.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { createServer } = require('node:http')
const { test } = require('node:test')
const { HOST } = require('../support/client')
const { cleanUp, launch } = require('../support/launch')

const reporting = ({ throng, web, handler, say }, { sentry, dsn }) =>
  throng({
    count: 1,
    plugins: [require('thronged/guard').guard({ replace: false })],
    master: (cluster) => cluster.on('exit', ({ id }, code) => say('exit', id, code)),
    worker(id) {
      require(sentry).init({ dsn })
      const fail = (where) => {
        throw new Error(`failed ${where}`)
      }
      const routes = {
        '/sync': () => fail('at once'),
        '/timer': () => setTimeout(fail, 1, 'in a timer'),
        '/async': async () => fail('in a promise'),
      }
      process.on('SIGWINCH', () => fail(`in a job of worker ${id}`))
      web(
        undefined,
        require('node:http').createServer((...args) => (routes[args[0].url] ?? handler)(...args)),
      )
    },
  })

test('Sentry gets each error once, and no request is lost', async (t) => {
  const reported = []
  const mock = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray())
    const text = String(request.headers['content-encoding'] ? require('node:zlib').gunzipSync(body) : body)
    reported.push(...text.split('\n').flatMap((line) => JSON.parse(line || '{}').exception?.values[0].value ?? []))
    response.end('{}')
  })
  await once(mock.listen(0, HOST), 'listening')
  cleanUp(t, () => mock.close())
  const dsn = `http://key@${HOST}:${mock.address().port}/1`
  const app = launch(t, reporting, { data: { sentry: require.resolve('@sentry/node'), dsn } })
  const [first] = await app.listening()
  for (const path of ['/sync', '/timer', '/async']) assert.equal((await app.get(path)).status, 500, path)

  const held = app.get('/held')
  await app.line('held by')
  process.kill(first.pid, 'SIGWINCH')
  const [, idle] = await app.listening(2)
  app.open('release')
  assert.equal((await held).status, 200)
  await app.line('exit 1 1')
  process.kill(idle.pid, 'SIGWINCH')
  await app.line('exit 2 1')

  const places = ['at once', 'in a timer', 'in a promise', 'in a job of worker 1', 'in a job of worker 2']
  assert.deepEqual(reported.sort(), places.map((where) => `failed ${where}`).sort())
})
