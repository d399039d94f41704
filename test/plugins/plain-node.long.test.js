// With each plugin on by itself, generated handlers and clients get what they get from plain `node`.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { cases } = require('../traffic/scripted/cases')
const { assertSame, play, start, underPlainNode } = require('../traffic/scripted/compare')
const { PLUGINS, compareWithPlugins, launcher } = require('../traffic/scripted/plugins')

const { sticky: _, ...allButSticky } = PLUGINS
const SETUPS = {
  ...Object.fromEntries(Object.entries(PLUGINS).map(([name, options]) => [name, { [name]: options }])),
  'every plugin but sticky': allButSticky,
}

test('responses, and all that a handler can observe of them, are as under plain node', async (t) => {
  const generated = cases(150)
  const control = await underPlainNode(t, generated)
  for (const [name, plugins] of Object.entries(SETUPS))
    await t.test(`with ${name}`, (t) => compareWithPlugins(t, generated, control, plugins))
})

const LAST_REQUEST = 'GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nScript: {"id":"last","steps":[]}\r\n\r\n'
/** What sticky's page says that forwarding changes, as any proxy does, and requests that end their connection early. */
const NOT_COMPARED = /"(Content-Length|Transfer-Encoding|Trailer|Connection)"|HTTP\/1\.0|: close|Upgrade|CONNECT/i

/** A 100 Continue that has to wait for its turn, as the response after it does. */
function continueInPipeline(index) {
  const ids = [`first-${index}`, `second-${index}`]
  const script = (id, steps) => `Host: a\r\nScript: ${JSON.stringify({ id, steps })}\r\n\r\n`
  const slow = `GET / HTTP/1.1\r\n${script(ids[0], [['after', ids[1]]])}`
  const continued = `POST / HTTP/1.1\r\nContent-Length: 1\r\nExpect: 100-continue\r\n${script(ids[1], [['end', 'hello']])}x`
  return { ids, text: slow + continued }
}

/** Makes one chunk of each chunked body. Where chunks end means nothing in HTTP, and Node 26 joins those that wait. */
function joinChunks(wire) {
  const head = /^transfer-encoding: *chunked\r\n(?:.+\r\n)*\r\n/im.exec(wire)
  if (!head) return wire
  const bodyAt = head.index + head[0].length
  let [body, rest] = ['', wire.slice(bodyAt)]
  for (let size = /^[1-9a-f][\da-f]*\r\n/.exec(rest); size; size = /^[1-9a-f][\da-f]*\r\n/.exec(rest)) {
    const end = size[0].length + Number.parseInt(size[0], 16)
    assert.equal(rest.slice(end, end + 2), '\r\n')
    body += rest.slice(size[0].length, end)
    rest = rest.slice(end + 2)
  }
  return `${wire.slice(0, bodyAt)}${body && `${body.length.toString(16)}\r\n${body}\r\n`}${joinChunks(rest)}`
}

/** A space at the end of a header is no part of its value, and Node's client drops it. */
const trimmed = (results) =>
  results.map(({ wire, seen }) => ({ wire: joinChunks(wire).replace(/ +\r\n/g, '\r\n'), seen }))

test('well-formed HTTP/1.1 responses that sticky forwards to another worker are as under plain node', async (t) => {
  const generated = [...cases(1000), ...Array.from({ length: 10 }, (_, index) => continueInPipeline(index))]
    .filter(({ text }) => !NOT_COMPARED.test(text))
    .map(({ ids, text }) => ({ ids, text: text + LAST_REQUEST, isClosedByServer: true }))
  assert.ok(generated.length > 50, `${generated.length}`)
  const control = await underPlainNode(t, generated)
  const app = await start(t, launcher, { workers: 2, data: { sticky: { by: { header: 'script' } } } })
  assertSame(generated, trimmed(await play(app, generated)), trimmed(control), {})
})
