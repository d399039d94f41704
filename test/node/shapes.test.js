const assert = require('node:assert/strict')
const { test } = require('node:test')
const { oneConnection } = require('../support/client')
const { launch, until } = require('../support/launch')

/** Node's server has its own hold on the class, so only the twin is made through the one that `node:http` exports. */
const spying = ({ throng, web }, { guarded, refuses }) =>
  throng({
    count: 1,
    execArgv: ['--expose-gc', '--allow-natives-syntax'],
    plugins: guarded ? [require('thronged/guard').guard()] : [],
    worker() {
      const http = require('node:http')
      const haveSameShape = new Function('one', 'other', 'return %HaveSameMap(one, other)')
      const partsOf = (response, socket) => [response, response.req, socket, socket._writableState]
      const answered = []
      let attempts = 0
      let twin
      let same
      http.ServerResponse = new Proxy(http.ServerResponse, {
        construct(Class, args) {
          attempts++
          if (refuses) throw new Error('not now')
          twin = new WeakRef(new Class(...args))
          return twin.deref()
        },
      })
      const server = http.createServer((request, response) => {
        const { socket } = request
        globalThis.gc()
        const kept = twin?.deref()
        const text = require('node:util').inspect(kept, { depth: 5 })
        const alive = answered.filter((earlier) => earlier.deref()).length
        request.user = 'secret'
        answered.push(new WeakRef(request))
        response.end(JSON.stringify({ attempts, same, alive, text, watched: isWatched() }))
        setImmediate(() => {
          const real = partsOf(response, socket)
          same = kept && partsOf(kept, kept.req.socket).map((part, index) => haveSameShape(part, real[index]))
        })
      })
      const isWatched = () => require('node:diagnostics_channel').hasSubscribers('http.server.request.start')
      web(undefined, server)
    },
  })

async function start(t, data) {
  const app = launch(t, spying, { data })
  await app.listening()
  const agent = oneConnection(t)
  const seen = (check) =>
    until(async () => {
      const { json } = await app.get('/secret', { agent })
      return check(json) && json
    })
  return { app, seen }
}

for (const guarded of [false, true]) {
  test(`blank twins keep the shapes of a request ${guarded ? 'with' : 'without'} guard, and none of its data`, async (t) => {
    const { app, seen } = await start(t, { guarded })
    const { attempts, text, watched } = await seen(({ same, alive }) => same?.every(Boolean) && alive === 0)
    assert.deepEqual([attempts, watched], [1, false])
    assert.match(text, /user: null/)
    assert.doesNotMatch(text, /secret/)
    assert.equal(await app.stop(), 0)
  })
}

test('a worker whose twins cannot be made serves on', async (t) => {
  const { app, seen } = await start(t, { refuses: true })
  await seen(({ attempts }) => attempts === 2)
  assert.equal(await app.stop(), 0)
  assert.deepEqual(app.matching(/not now/), [])
})
