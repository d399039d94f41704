// Cleanup that takes time. Press Ctrl-C, and each worker finishes its job first.
const { setTimeout: sleep } = require('node:timers/promises')
const throng = require('thronged')

throng({
  count: 2,
  grace: '10s',
  master: (cluster) => cluster.onStop(() => console.log('all workers are gone')),
  worker(id, _disconnect, self) {
    const working = work(self.signal)
    self.onStop(async () => console.log(`worker ${id} finished ${await working} jobs`))
    console.log(`worker ${id} started`)
  },
})

async function work(signal) {
  let jobs = 0
  for (; !signal.aborted; jobs++) await sleep(300)
  return jobs
}
