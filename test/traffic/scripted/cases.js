// Generates what a client writes on one connection: requests, each with a script for server.js.
const { fc } = require('../../support/property')

const name = fc.constantFrom('X-A', 'x-a', 'X-B', 'Set-Cookie', 'set-cookie', 'Content-Type', 'Vary', 'bad name')
const text = fc.constantFrom('1', 'a=1', 'b=2', 'two words', '', 'é')
const header = fc.oneof(
  { weight: 5, arbitrary: fc.tuple(name, fc.oneof(text, fc.nat(9), fc.array(text, { maxLength: 3 }))) },
  fc.tuple(fc.constantFrom('Connection', 'connection'), fc.constantFrom('keep-alive', 'Keep-Alive, X-A', 'close')),
  fc.constantFrom(
    ['Keep-Alive', 'timeout=9'],
    ['Transfer-Encoding', 'chunked'],
    ['Content-Length', '5'],
    ['Trailer', 'X-Sum'],
    ['Expect', 'nothing'],
  ),
)
const pairs = fc.array(header, { maxLength: 4 })
/** Every form that `writeHead` takes. */
const headers = fc.oneof(
  pairs,
  pairs.map((list) => list.flat()),
  pairs.map(Object.fromEntries),
)
const known = fc.oneof(name, fc.constantFrom('Connection', 'Content-Length', 'Transfer-Encoding', 'Date'))
const status = fc.constantFrom(200, 200, 201, 204, 304, 404, 500)
const chunk = fc.constantFrom('hello', '', 'x'.repeat(3000))
const call = (method, ...args) => fc.tuple(fc.constant(method), ...args)
const steps = (...kinds) => fc.array(fc.oneof(...kinds, call('pause')), { maxLength: 4 })

const script = fc
  .tuple(
    steps(
      header.map((pair) => ['setHeader', ...pair]),
      header.map((pair) => ['appendHeader', ...pair]),
      call('setHeaders', pairs),
      call('removeHeader', known),
      call('getHeader', known),
      call('assign', fc.record({ statusCode: status, sendDate: fc.boolean() })),
      call('read'),
      call('writeContinue'),
      call('writeProcessing'),
      call('writeEarlyHints', fc.constant({ link: '</a.css>; rel=preload' })),
    ),
    fc.option(fc.oneof(call('writeHead', status, headers), call('writeHead', status, fc.constant('Fine'), headers))),
    steps(
      call('write', chunk),
      call('flushHeaders'),
      call('addTrailers', fc.constantFrom({ 'X-Sum': '1' }, [['X-Sum', '2']])),
      call('setHeader', name, text),
    ),
    fc.option(call('end', chunk)),
  )
  .map(([before, head, body, end]) => [...before, ...(head ? [head] : []), ...body, ...(end ? [end] : [])])

/** A request's first line and headers, and its body. */
const KEPT_ALIVE = [
  ['GET / HTTP/1.1', ''],
  ['GET /a?b HTTP/1.1\r\nConnection: keep-alive', ''],
  ['HEAD / HTTP/1.1', ''],
  ['GET / HTTP/1.0\r\nConnection: keep-alive\r\nTE: chunked', ''],
  ['POST / HTTP/1.1\r\nContent-Length: 4', 'body'],
  ['POST / HTTP/1.1\r\nContent-Length: 4\r\nExpect: 100-continue', 'body'],
  ['PUT / HTTP/1.1\r\nTransfer-Encoding: chunked', '2\r\nbo\r\n2\r\ndy\r\n0\r\nX-Sum: 3\r\n\r\n'],
]
const CLOSING = [
  ['GET / HTTP/1.0', ''],
  ['GET / HTTP/1.1\r\nConnection: close', ''],
]
const TUNNELS = [
  ['GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: test', 'early bytes'],
  ['CONNECT a:1 HTTP/1.1', ''],
]
const request = (kinds) => fc.tuple(fc.constantFrom(...kinds), script)

const connection = fc.oneof(
  { weight: 4, arbitrary: fc.tuple(request(KEPT_ALIVE)) },
  { weight: 3, arbitrary: fc.array(request(KEPT_ALIVE), { minLength: 2, maxLength: 4 }) },
  fc.tuple(request(KEPT_ALIVE), request(CLOSING)),
  fc.tuple(request([...CLOSING, ...TUNNELS])),
)

/** `count` connections, each with the `text` to write on it and the `ids` of its requests. */
exports.cases = (count) =>
  fc
    .sample(connection, { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? count) })
    .map((requests, index) => {
      const ids = requests.map((_, at) => `${index}.${at}`)
      const texts = requests.map(([[head, body], steps], at) => {
        const script = JSON.stringify({ id: ids[at], steps }).replaceAll('é', '\\u00e9')
        return `${head}\r\nHost: a\r\nScript: ${script}\r\n\r\n${body}`
      })
      return { ids, text: texts.join('') }
    })
