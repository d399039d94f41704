// What sticky reads of a client's text: cookies, forwarded addresses and the PROXY header.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { clientOf } = require('../../dist/plugins/sticky/choose')
const { onProxyHeader, parseProxyHeader } = require('../../dist/plugins/sticky/proxy-header')
const { fc, holds } = require('../support/property')

const byHeader = (value) => clientOf({ header: 'x' }, { x: value })
const byCookie = (cookie) => clientOf({ cookie: 'id' }, { cookie })
const textOf = (...units) => fc.string({ unit: fc.constantFrom(...units) })

test('a client is its address, with any port and behind any proxies', () =>
  holds(fc.oneof(fc.ipV4(), fc.ipV6()), fc.nat(65_535), fc.string(), (address, port, proxies) => {
    const host = address.includes(':') ? `[${address}]` : address
    for (const first of [address, host, `${host}:${port}`, `for="${host}:${port}"`, `by=a;For=${host};proto=https`])
      assert.equal(byHeader(` ${first} ,${proxies}`), address, first)
  }))

test('any other value of a header is taken whole', () =>
  holds(textOf('a', '1', ':', ':80', '[', ' ', '"', ';', 'for='), (value) =>
    assert.equal(byHeader(value), value.trim() || undefined),
  ))

test('a cookie is found by its whole name, among any others', () => {
  const others = fc.array(fc.tuple(fc.constantFrom('xid', 'id2', 'ID', 'a'), textOf('id=', 'a', '=', ' ', '"')))
  return holds(others, others, textOf('a', '=', '%', '"'), fc.constantFrom(';', '; '), (before, after, value, gap) => {
    const header = (...pairs) => pairs.map((pair) => pair.join('=')).join(gap)
    assert.equal(byCookie(header(...before, ['id', value], ...after)), value || undefined)
    assert.equal(byCookie(header(...before, ...after)), undefined)
  })
})

test('a megabyte of any of their parts is read at once', () => {
  for (const part of [' ', '1', '1.', '[', 'for=[a', 'for=1.1.1.1:1x', ':', 'a;', 'id']) {
    const text = `a${part.repeat(2 ** 20 / part.length)}!`
    assert.deepEqual([byHeader(text) === text, byCookie(text)], [true, undefined])
  }
})

function headersIn(pieces) {
  const [headers, passed] = [[], []]
  const socket = { push: (piece) => passed.push(piece) }
  onProxyHeader(socket, (header) => headers.push(header))
  for (const piece of pieces) socket.push(piece)
  assert.deepEqual(Buffer.concat(passed), Buffer.concat(pieces))
  return headers
}

const V2 = '\r\n\r\n\0\r\nQUIT\n'

test('any bytes give the same PROXY header, or none, in any pieces', () => {
  const start = fc.constantFrom('', 'PROXY ', 'PROXY TCP4 ', V2, `${V2}\x21\x11\0`, `${V2}\x21\x21\0`)
  const rest = fc.array(fc.oneof(fc.uint8Array(), fc.constantFrom('\r\n', ' ', '\0', 'x'.repeat(60))))
  return holds(start, rest, fc.array(fc.nat()), (start, rest, cuts) => {
    const bytes = Buffer.concat([start, ...rest].map((part) => Buffer.from(part)))
    const ends = [...cuts.map((cut) => cut % (bytes.length + 1)), bytes.length].sort((a, b) => a - b)
    const whole = parseProxyHeader(bytes)
    const pieces = ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end))
    assert.deepEqual(headersIn(pieces), typeof whole === 'object' ? [whole] : [])
  })
})

test('the longest PROXY header may come byte by byte', () => {
  const bytes = Buffer.concat([Buffer.from(`${V2}\x21\x11\xff\xff`, 'latin1'), Buffer.alloc(65_535, 7)])
  assert.deepEqual(headersIn([...bytes].map((byte) => Buffer.of(byte))), [{ bytes, source: '7.7.7.7' }])
})
