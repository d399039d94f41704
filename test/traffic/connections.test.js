const assert = require('node:assert/strict')
const { once } = require('node:events')
const http = require('node:http')
const net = require('node:net')
const { test } = require('node:test')
const { Connections } = require('../../dist/traffic/connections')
const { HOST, request } = require('../support/client')

test('a connection that one server hands to another counts once', async (t) => {
  const inner = http.createServer()
  const outer = net.createServer((socket) => inner.emit('connection', socket))
  const connections = new Connections()
  for (const server of [inner, outer]) connections.watch(server)
  await once(outer.listen(0, HOST), 'listening')
  t.after(() => outer.close())
  const reply = request({ port: outer.address().port })
  const [, response] = await once(inner, 'request')
  const seen = [connections.count, connections.openRequests()]
  response.end()
  await reply
  assert.deepEqual(seen, [1, '1 request'])
})
