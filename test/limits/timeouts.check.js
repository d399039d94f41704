// The time limits of the master's ports. The tests only wait, so they run side by side.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const net = require('node:net')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { connect, freePort, request } = require('../support/client')
const { ctl, shortFolder } = require('../support/ctl')
const { until } = require('../support/launch')
const { launchCapped, skip } = require('./capped')

describe('a client that does nothing for 30 s', { concurrency: true, skip }, () => {
  test('is closed by health and metrics, whether it has sent nothing or half a request', async (t) => {
    const ports = { health: await freePort(), metrics: await freePort() }
    const main = ({ throng, web }, { health, metrics }) =>
      throng({
        count: 1,
        plugins: [
          require('thronged/health').health({ port: health, host: '127.0.0.1' }),
          require('thronged/metrics').metrics({ port: metrics }),
        ],
        worker: () => web(),
      })
    await launchCapped(t, main, { data: ports, descriptors: 1024 })
    const began = performance.now()
    const timeUntilClosed = async (port, text) => {
      const socket = await connect(port)
      socket.write(text)
      await until(() => socket.destroyed)
      return performance.now() - began
    }
    const waits = Object.values(ports).flatMap((port) => [timeUntilClosed(port, ''), timeUntilClosed(port, 'GET /li')])
    for (const time of await Promise.all(waits)) assert.ok(time > 29_000, `${time}`)
    assert.equal((await request({ port: ports.health, path: '/live' })).status, 200)
    assert.equal((await request({ port: ports.metrics, path: '/metrics' })).status, 200)
  })

  test('is dropped by control, so that the heap snapshot which it does not read stands in the way of no other', async (t) => {
    const path = join(shortFolder(t), 'own/socket')
    const main = ({ throng, web }, socket) =>
      throng({ count: 1, plugins: [require('thronged/control').control({ socket })], worker: () => web() })
    const app = await launchCapped(t, main, { data: path })
    const profile = () => ctl(t, app.dir, ['profile', '--seconds', '0.1', '--socket', path])
    assert.equal((await ctl(t, app.dir, ['wait', '--socket', path])).code, 0)

    const began = performance.now()
    const caller = net.connect(path).on('error', () => {})
    t.after(() => caller.destroy())
    caller.write('{"command":"heap","slot":0}\n')
    await once(caller, 'readable')
    await until(async () => {
      const socket = await connect({ path })
      socket.write('{"command":"profile","slot":0,"seconds":0.01}\n')
      return !/is being recorded already|is hung/.test(await socket.ended)
    })
    assert.ok(performance.now() - began > 29_000)
    assert.equal((await profile()).code, 0)
  })
})
