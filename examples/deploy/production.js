// For Docker, Kubernetes and systemd: probes, a stop delay, checked reloads, and a job that runs in one slot only.
const throng = require('thronged')
const { control } = require('thronged/control')
const { health } = require('thronged/health')
const { recycle } = require('thronged/recycle')
const { reload } = require('thronged/reload')
const { serve } = require('thronged/serve')

throng({
  grace: process.env.GRACE ?? '8s',
  plugins: [
    health({ port: process.env.HEALTH_PORT ?? 9000, delay: process.env.STOP_DELAY }),
    reload({ check: '/' }),
    // On Kubernetes, one worker that runs out of memory ends the whole container. 'auto' needs a memory limit.
    recycle({ memory: 'auto' }),
    control(),
  ],
  async worker(id, _disconnect, { slot, signal }) {
    const app = require('express')().use((_request, response) => response.json({ id, pid: process.pid }))
    await serve(app)()
    console.log(`worker ${id} serves`)
    if (slot !== 0) return
    const job = setInterval(() => console.log('the hourly job'), 3_600_000)
    signal.addEventListener('abort', () => clearInterval(job))
  },
})
