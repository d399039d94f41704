// With every plugin on, and under the command, generated handlers and clients get what they get from plain `node`.
const { test } = require('node:test')
const { cases } = require('../traffic/scripted/cases')
const { underPlainNode } = require('../traffic/scripted/compare')
const { PLUGINS, compareUnderCommand, compareWithPlugins } = require('../traffic/scripted/plugins')

test('responses, and all that a handler can observe of them, are as under plain node', async (t) => {
  const generated = cases(100)
  const control = await underPlainNode(t, generated)
  await t.test('with every plugin', (t) => compareWithPlugins(t, generated, control, PLUGINS))
  await t.test('under the command', (t) => compareUnderCommand(t, generated, control))
})
