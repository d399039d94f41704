// The app that each runtime runs. A file called `order-…` in its folder stands for a signal.
const fs = require('node:fs')
const { setTimeout: sleep } = require('node:timers/promises')
const throng = require(process.env.LAUNCHER)

const wanted = process.env.PLUGINS.split(',').filter(Boolean)
const OPTIONS = { heartbeat: { timeout: '3s' }, reload: { settle: 100 }, recycle: { requests: 20 } }
const plugins = wanted
  .filter((name) => name !== 'handler')
  .map((name) => require(`thronged/${name}`)[name](OPTIONS[name]))

async function order(name) {
  while (!fs.existsSync(`order-${name}`)) await sleep(10, undefined, { ref: false })
}

function master() {
  order('stop').then(() =>
    process.platform === 'win32' ? process.emit('SIGINT', 'SIGINT') : process.kill(process.pid, 'SIGTERM'),
  )
  order('reload').then(() => plugins[0].now().then(() => console.log('reloaded')))
}

function worker(_id, _disconnect, self) {
  const version = fs.readFileSync('version', 'utf8')
  const server = require('node:http').createServer((request, response) => {
    request.resume().on('end', async () => {
      if (request.url === '/spin') for (;;);
      if (request.url === '/throw') throw new Error('a bug')
      if (request.url === '/crash') response.on('finish', () => setTimeout(() => process.exit(1), 50))
      if (request.url === '/slow') await sleep(120)
      if (request.url === '/held') await order('release', console.log('held'))
      response.end(JSON.stringify({ pid: process.pid, version }))
    })
  })
  server.listen(Number(process.env.PORT), '127.0.0.1', () => console.log('listens'))
  self?.signal.addEventListener('abort', () => console.log('stopping'))
  self?.onStop(() => console.log('hook ran'))
  if (!wanted.includes('handler')) return
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => server.close(() => console.log('handler ran')))
}

throng({ count: 2, grace: 10_000, master, worker, ...(plugins.length > 0 && { plugins }) })
