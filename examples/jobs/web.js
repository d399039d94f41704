// Each POST queues a job for worker.js. It needs Redis at REDIS_URL, and `npm install bullmq ioredis`.
// Run both with `npx foreman start`, send `curl -X POST localhost:5000`, and press Ctrl-C: the job still finishes.
const http = require('node:http')
const throng = require('thronged')

throng({ worker: serve, grace: '25s' })

function serve(_id, _disconnect, self) {
  const { Queue } = require('bullmq')
  const queue = new Queue('mail', { connection: { url: process.env.REDIS_URL } })
  self.onStop(() => queue.close())
  const server = http.createServer((request, response) => {
    if (request.method !== 'POST') return response.writeHead(405, { allow: 'POST' }).end()
    queue.add('welcome', {}).then(
      (job) => response.writeHead(202).end(`queued mail ${job.id}\n`),
      () => response.writeHead(503).end(),
    )
  })
  server.listen(process.env.PORT ?? 8080, () => console.log(`listening on port ${server.address().port}`))
}
