// The lines on the control socket, in both directions, and what throngctl makes of odd text and a short profile.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const { createServer } = require('node:net')
const { join } = require('node:path')
const { PassThrough } = require('node:stream')
const { test } = require('node:test')
const { ask } = require('../../dist/cli/ctl/client')
const { Failure } = require('../../dist/cli/ctl/failure')
const { Caller } = require('../../dist/plugins/control/caller')
const { ctl, shortFolder, startCtl } = require('../support/ctl')
const { launch } = require('../support/launch')
const { fc, holds } = require('../support/property')

const cuts = fc.array(fc.nat(), { maxLength: 5 })
const oddText = fc.string({ unit: fc.constantFrom('a', '\n', '\r', '"', '\u009b', '\u2028', '\u2029', 'é', '😀') })
const lineOf = (value) => `${JSON.stringify(value)}\n`

function piecesOf(bytes, cuts) {
  const ends = [...cuts.map((cut) => cut % (bytes.length + 1)), bytes.length].sort((a, b) => a - b)
  return ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end))
}

async function requestIn(pieces) {
  const socket = new PassThrough()
  const request = new Caller(Object.assign(socket, { unref: () => socket })).request()
  for (const piece of pieces) socket.write(piece)
  return request.catch((error) => error.message).finally(() => socket.destroy())
}

test('a request of up to 4096 bytes is read in any pieces, and a longer one refused', () =>
  holds(oddText, fc.integer({ min: 4020, max: 4100 }), fc.string(), cuts, async (text, length, rest, cuts) => {
    const request = { text, padding: 'x'.repeat(length) }
    const read = await requestIn(piecesOf(Buffer.from(lineOf(request) + rest), cuts))
    if (Buffer.byteLength(lineOf(request)) <= 4096) assert.deepEqual(read, request)
    else assert.match(read, /^a request is one line of JSON/)
  }))

test('any other line is an object or is refused, whatever its pieces', () =>
  holds(fc.oneof(fc.uint8Array(), fc.json()), cuts, async (garbage, cuts) => {
    const bytes = Buffer.concat([Buffer.from(garbage), Buffer.from('\n')])
    const whole = await requestIn([bytes])
    if (typeof whole !== 'object') assert.match(whole, /^a request is one line of JSON/)
    assert.deepEqual(await requestIn(piecesOf(bytes, cuts)), whole)
  }))

test('replies are read in any pieces, and garbage is a failure with a reason', async (t) => {
  const path = join(shortFolder(t), 'socket')
  let pieces
  const server = createServer(async (socket) => {
    await once(
      socket.on('error', () => {}),
      'data',
    )
    for (const piece of pieces) await new Promise((resolve) => socket.write(piece, () => setImmediate(resolve)))
    socket.end()
  })
  await once(server.listen(path), 'listening')
  t.after(() => server.close())
  await holds(fc.array(oddText), oddText, cuts, async (steps, result, cuts) => {
    pieces = piecesOf(Buffer.from([...steps.map((step) => ({ step })), { result }].map(lineOf).join('')), cuts)
    const seen = []
    const answer = await ask(path, { command: 'status' }, { onStep: (step) => seen.push(step) })
    assert.deepEqual([seen, answer], [steps, result])
  })
  await holds(fc.oneof(fc.uint8Array(), fc.json()), (garbage) => {
    pieces = [garbage, '\n']
    return assert.rejects(ask(path, { command: 'status' }), Failure)
  })
})

test('under watch, a profile starts no reload, a short one says so, and --json escapes control characters', async (t) => {
  const main = ({ throng, web }) =>
    throng({
      count: 1,
      logLevel: 'debug',
      plugins: [require('thronged/watch').watch(), require('thronged/control').control()],
      worker() {
        process.on('SIGHUP', () => Promise.reject(new Error('a\u009b2J\u007f\u2028b')))
        web()
      },
    })
  const TMPDIR = shortFolder(t)
  const app = launch(t, main, { env: { TMPDIR } })
  const [{ pid }] = await app.listening()
  const whole = await ctl(t, TMPDIR, ['profile', '--seconds', '0.3'], { cwd: app.dir })
  assert.deepEqual([whole.code, whole.stderr], [0, ''])

  process.kill(pid, 'SIGHUP')
  await app.listening(2)
  const { text } = await ctl(t, TMPDIR, ['status', '--json'], { cwd: app.dir })
  assert.doesNotMatch(text, /[\x7f-\x9f]/)
  assert.match(text, /a\\u009b2J\\u007f/)

  const short = startCtl(t, TMPDIR, ['profile', '--seconds', '200'], { cwd: app.dir })
  await short.line('profiling')
  app.write('changed.js', '')
  assert.equal(await short.exitCode, 0)
  assert.match(short.stderr, /the profile was cut short after [\d.]+ of 200 s/)
  assert.equal(fs.readdirSync(app.dir).filter((name) => name.endsWith('.cpuprofile')).length, 2)
  assert.deepEqual(app.matching('cpuprofile'), [])
})
