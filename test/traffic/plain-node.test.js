// Generated handlers and clients get from thronged what they get from plain `node`, but for Connection and Keep-Alive.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { request } = require('../support/client')
const { cases } = require('./scripted/cases')
const { STATES, assertSame, play, start, underPlainNode } = require('./scripted/compare')

const launcher = ({ throng }) => throng({ count: 2, grace: Infinity, handlers: 'first', worker: './server.js' })

test('responses, and all that a handler can observe of them, are as under plain node', async (t) => {
  const generated = cases(300)
  const control = await underPlainNode(t, generated)
  for (const [name, state] of Object.entries(STATES)) {
    await t.test(name, async (t) => {
      const app = await start(t, launcher, { workers: 2, env: state.env })
      await state.enter(t, app)
      assertSame(generated, await play(app, generated), control, state)
    })
  }
})

test('balancing leaves a response alone that ends its connection anyway', async (t) => {
  const state = STATES['with the balancer at work']
  const app = await start(t, launcher, { workers: 2, env: state.env })
  await state.enter(t, app)
  const steps = ['connection', 'transfer-encoding', 'content-length'].map((name) => ['removeHeader', name])
  const headers = { script: JSON.stringify({ id: 'unframed', steps }), connection: 'keep-alive' }
  assert.deepEqual(Object.keys((await request({ port: app.port, headers })).headers), ['date'])
})
