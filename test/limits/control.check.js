const assert = require('node:assert/strict')
const { join } = require('node:path')
const { test } = require('node:test')
const { connect } = require('../support/client')
const { ctl, shortFolder } = require('../support/ctl')
const { launch, until } = require('../support/launch')
const { MB, launchCapped, skip } = require('./capped')

const main = ({ throng, web }, socket) =>
  throng({ count: 1, plugins: [require('thronged/control').control({ socket })], worker: () => web() })

async function start(t) {
  const path = join(shortFolder(t), 'own/socket')
  const app = await launchCapped(t, main, { data: path })
  const ask = async (text) => {
    const socket = await connect({ path })
    socket.write(text)
    return socket.ended
  }
  return { app, path, ask }
}

test('a request of ten times 4096 bytes is refused, and one of 64 MB is cut off', { skip }, async (t) => {
  const { app, ask } = await start(t)
  const endless = Buffer.alloc(64 * MB, 'x')
  await app.tenTimes(async () => {
    assert.match(await ask(`{"command":"status","a":"${'x'.repeat(40_960)}"}\n`), /one line of JSON, of less than 4096/)
    await ask(endless)
  })
  assert.match(await ask('{"command":"status"}\n'), /"result"/)
})

test('of eleven times 64 callers, all but 64 are told of the limit', { skip }, async (t) => {
  const { app, path } = await start(t)
  const first = await Promise.all(Array.from({ length: 64 }, () => connect({ path })))
  await app.tenTimes(async () => {
    const more = await Promise.all(Array.from({ length: 64 }, () => connect({ path })))
    for (const { ended } of more) assert.match(await ended, /has 64 callers already, which is its limit/)
  })
  for (const socket of first) socket.write('{"command":"hello"}\n')
  for (const socket of first) assert.match(await socket.ended, /"result"/)
})

test('ten times the longest profile and the most workers are refused by both sides', { skip }, async (t) => {
  const { app, path, ask } = await start(t)
  await app.tenTimes(async () => {
    assert.match(await ask('{"command":"profile","slot":0,"seconds":3000}\n'), /"error".*300.*but is 3000/)
    assert.match(await ask('{"command":"scale","count":10240}\n'), /"error".*from \d to 1024, but is 10240/)
  })
  for (const args of [
    ['profile', '--seconds', '3000'],
    ['scale', '10240'],
  ]) {
    const { code, stderr } = await ctl(t, app.dir, [...args, '--socket', path])
    assert.notEqual(code, 0)
    assert.match(stderr, /300\b|1024\b/)
  }
})

test('a path of ten times 103 bytes is refused, and the cluster runs on', async (t) => {
  const app = launch(t, main, { data: 'folder/'.repeat(150) })
  await app.listening()
  await app.line('is longer than the 103 bytes')
})

test('ten times 256 idle connections leave the master able to fork, and are gone after 5 s', { skip }, async (t) => {
  const path = join(shortFolder(t), 'own/socket')
  const app = await launchCapped(t, main, { data: path, descriptors: 512 })
  const idle = []
  // These do not even close when they are refused.
  const open = () => connect({ path, allowHalfOpen: true })
  t.after(() => idle.map((socket) => socket.destroy()))
  await app.tenTimes(async () => idle.push(...(await Promise.all(Array.from({ length: 256 }, open)))))
  app.kill(app.workers[0])
  await app.listening(2)
  assert.doesNotMatch(app.stderr, /EMFILE/)
  await until(() => idle.every((socket) => socket.readableEnded || socket.destroyed))
  assert.match(idle[0].received, /no request came within 5000 ms/)
  assert.equal((await ctl(t, app.dir, ['status', '--socket', path])).code, 0)
})
