// npm run soak [-- minutes]. The README's production sample, with metrics and recycle added, under mixed load, with a
// reload every 10 s and a crash every minute. It reads /proc, and so needs Linux.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { setTimeout: sleep } = require('node:timers/promises')
const { WebSocket } = require('ws')
const { HOST, freePort, request } = require('../support/client')
const { ctl } = require('../support/ctl')
const { ROOT, launch } = require('../support/launch')
const { load } = require('../support/load')

const MINUTES = Number(process.argv[2] ?? 20)
if (!(Number.isInteger(MINUTES) && MINUTES >= 4 && MINUTES <= 120)) throw new Error('usage: npm run soak -- [4 to 120]')
const RELOAD_EVERY = 10_000
const CLIENTS = { keptAlive: 4, fresh: 1, slow: 2 }
/**
 * By how much each figure may be higher in the last quarter of the run than in the second. The master's heap grows by
 * about 0.3 KB for each replaced worker, and that is no leak: between heap snapshots after 800 and 1800 replacements,
 * only the code that V8 had compiled grew.
 */
const SLACK = { masterHeapMB: 0.5, masterMB: 10, masterDescriptors: 4, workerMB: 10, workerDescriptors: 8 }

function sampleFromReadme(metricsPort) {
  const samples = [...fs.readFileSync(join(ROOT, 'README.md'), 'utf8').matchAll(/^```js\n(.*?)^```/gms)]
  const [, code] = samples.find(([text]) => text.includes('control()]'))
  const added = `require('thronged/metrics').metrics({ port: ${metricsPort} }), require('thronged/recycle').recycle({ memory: '300MB' })`
  return `${code.replace('control()]', `control(), ${added}]`)}
    if (require('node:cluster').isPrimary) {
      process.on('SIGWINCH', () => console.log('heap', (gc(), process.memoryUsage().heapUsed)))
    }`
}

const server = ({ web }, { port }) => {
  const sockets = new (require('ws').WebSocketServer)({ server: web({ port, host: '127.0.0.1' }) })
  sockets.on('connection', (socket) => socket.on('error', () => {}).send('hello'))
}

const descriptorsOf = (pid) => fs.readdirSync(`/proc/${pid}/fd`).length
const memoryOf = (pid) => /^RssAnon:\s+(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1024
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

test(`memory and descriptors level off in ${MINUTES} minutes`, async (t) => {
  const [port, metricsPort] = [await freePort(), await freePort()]
  const app = launch(t, sampleFromReadme(metricsPort), {
    files: { 'server.js': server },
    data: { port },
    env: { WEB_CONCURRENCY: 2, NODE_OPTIONS: '--expose-gc' },
  })
  await app.listening(2)
  const throngctl = async (...args) => {
    const { code, text } = await ctl(t, app.dir, args)
    assert.equal(code, 0, text)
    return text
  }
  const readyPid = async () =>
    JSON.parse(await throngctl('status', '--json')).workers.find(({ state }) => state === 'ready').pid

  const samples = []
  async function measure() {
    app.signal('SIGWINCH')
    const heap = await app.json('heap', samples.length + 1)
    const worker = await readyPid()
    samples.push({
      masterHeapMB: heap / 2 ** 20,
      masterMB: memoryOf(app.pid),
      masterDescriptors: descriptorsOf(app.pid),
      workerMB: memoryOf(worker),
      workerDescriptors: descriptorsOf(worker),
    })
  }

  async function reloadUnderLoad() {
    const next = sleep(RELOAD_EVERY)
    const socket = new WebSocket(`ws://${HOST}:${port}`).on('message', () => setTimeout(() => socket.close(), 1000))
    await throngctl('reload')
    assert.equal((await request({ port: metricsPort, path: '/metrics' })).status, 200)
    await next
    await measure()
  }

  async function crashUnderLoad() {
    const clients = load(t, port, CLIENTS)
    await clients.more()
    const listened = app.matching(/^listening /).length
    process.kill(await readyPid(), 'SIGKILL')
    await app.listening(listened + 1)
    return (await clients.stop()).length
  }

  let [answered, lostInCrashes] = [0, 0]
  for (let minute = 0; minute < MINUTES; minute++) {
    const clients = load(t, port, CLIENTS)
    for (let reloads = 0; reloads < 60_000 / RELOAD_EVERY; reloads++) await reloadUnderLoad()
    assert.deepEqual(await clients.stop(), [])
    answered += clients.answered
    const lost = await crashUnderLoad()
    assert.ok(lost <= CLIENTS.keptAlive + CLIENTS.fresh + CLIENTS.slow, `${lost} requests were lost in one crash`)
    lostInCrashes += lost
  }
  assert.equal(await app.stop(), 0)

  t.diagnostic(`${answered} requests answered; none lost in reloads, and ${lostInCrashes} in ${MINUTES} crashes`)
  const quarters = [0, 1, 2, 3].map((at) => samples.slice((at * samples.length) / 4, ((at + 1) * samples.length) / 4))
  const grown = Object.keys(SLACK).filter((figure) => {
    const medians = quarters.map((quarter) => median(quarter.map((sample) => sample[figure])))
    t.diagnostic(`${figure}, by quarter: ${medians.map((value) => value.toFixed(1)).join(', ')}`)
    return medians[3] - medians[1] > SLACK[figure]
  })
  assert.deepEqual(grown, [])
})
