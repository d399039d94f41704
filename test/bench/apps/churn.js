// Reforks and reloads one worker many times, and reports what the master holds on the way.
const { once } = require('node:events')
const { readdirSync } = require('node:fs')
const nodeCluster = require('node:cluster')
const reload = require('thronged/reload').reload({ settle: 0 })

async function churn(cluster) {
  const report = async (label) => {
    while (cluster.workers().length > 1) await once(cluster, 'exit')
    await require('node:timers/promises').setTimeout(100)
    globalThis.gc()
    const count = (emitter) => emitter.eventNames().reduce((sum, name) => sum + emitter.listenerCount(name), 0)
    const listeners = count(process) + count(cluster) + count(nodeCluster)
    const heap = Math.round(process.memoryUsage().heapUsed / 1024)
    console.log(JSON.stringify([label, heap, listeners, readdirSync('/proc/self/fd').length]))
  }
  const refork = () => {
    cluster.kill(cluster.workers()[0], 'churn')
    return once(cluster, 'ready')
  }
  for (const [name, step, total] of [
    ['reforks', refork, 500],
    ['reloads', reload.now, 200],
  ]) {
    for (let done = 1; done <= total; done++) {
      await step()
      if ([total / 10, total / 2, total].includes(done)) await report(`${done} ${name}`)
    }
  }
  await cluster.stop()
}

require('thronged')({
  count: 1,
  lifetime: Infinity,
  respawn: { delay: 0 },
  logger: false,
  plugins: [reload],
  master: (cluster) => cluster.once('started', () => churn(cluster)),
  worker: () => require('node:http').createServer().listen(0, '127.0.0.1'),
})
