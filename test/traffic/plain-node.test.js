// Generated handlers and clients get from thronged what they get from plain `node`, but for Connection and Keep-Alive.
const { test } = require('node:test')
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
