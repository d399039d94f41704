// The app that each runtime runs. A file called `order-…` in its folder stands for a signal.
const { spawn } = require('node:child_process')
const fs = require('node:fs')
const { setTimeout: sleep } = require('node:timers/promises')
const throng = require('thronged')

const wanted = process.env.PLUGINS.split(',').filter(Boolean)
// Bun loads the file by itself.
if (wanted.includes('dotenv')) process.loadEnvFile?.()
const OPTIONS = { heartbeat: { timeout: '3s' }, reload: { settle: 100 }, ...JSON.parse(process.env.OPTIONS) }
const plugins = wanted
  .filter((name) => !['handler', 'peers', 'dotenv'].includes(name))
  .map((name) => require(`thronged/${name}`)[name](OPTIONS[name]))
const bus = plugins.find(({ name }) => name === 'messaging')

async function order(name) {
  while (!fs.existsSync(`order-${name}`)) await sleep(10, undefined, { ref: false })
}

function master() {
  bus?.on('double', (number) => number * 2)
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
      if (request.url === '/version') console.log('checked')
      const helper = request.url === '/crash-with-helper' ? spawn('sleep', ['60'], { stdio: 'ignore' }).pid : undefined
      if (request.url.startsWith('/crash')) response.on('finish', () => setTimeout(() => process.exit(1), 50))
      if (request.url === '/slow') await sleep(120)
      if (request.url === '/held') await order('release', console.log('held'))
      response.end(JSON.stringify({ pid: process.pid, version, helper }))
    })
  })
  server.listen(Number(process.env.PORT), '127.0.0.1', () => console.log('listens'))
  console.log('the file gives', process.env.FROM_FILE)
  console.log('titled', process.title)
  order('reject').then(() => Promise.reject(new Error('a job failed')))
  bus?.request('master', 'double', 21).then((reply) => console.log('the master says', reply))
  if (wanted.includes('peers')) {
    bus.onPeer((stream) => stream.on('data', (data) => console.log(`a peer says ${data}`)).write('hello'))
  }
  self.signal.addEventListener('abort', () => console.log('stopping'))
  self.onStop(() => console.log('hook ran'))
  if (!wanted.includes('handler')) return
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => server.close(() => console.log('handler ran')))
}

throng({ count: 2, grace: 10_000, master, worker, plugins })
