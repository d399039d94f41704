// Runs inside the apps under test, which get these as the argument of their function.
const cluster = require('node:cluster')
const fs = require('node:fs')
const http = require('node:http')
const { join } = require('node:path')
const { setTimeout: sleep } = require('node:timers/promises')

/** Resolves once the test has called `app.open(name)`. */
async function gate(name) {
  while (!fs.existsSync(join(process.env.APP_DIR, `.gate-${name}`))) await sleep(5)
}

/** Like `gate`, but the process reads nothing meanwhile, so that what is sent to it arrives in one read. */
function blockUntil(name) {
  const pause = new Int32Array(new SharedArrayBuffer(4))
  while (!fs.existsSync(join(process.env.APP_DIR, `.gate-${name}`))) Atomics.wait(pause, 0, 0, 5)
}

/** Makes the timers that this process sets from now on ten times as short. */
function hurryTimers() {
  for (const name of ['setTimeout', 'setInterval']) {
    const real = globalThis[name]
    globalThis[name] = (action, time, ...rest) => real(action, time / 10, ...rest)
  }
}

/** Prints at once, also from a process that is about to die. */
function say(...words) {
  fs.writeSync(1, `${words.join(' ')}\n`)
}

function whoami() {
  return { pid: process.pid, id: cluster.worker?.id, slot: Number(process.env.WORKER_ID) }
}

function spin() {
  for (;;);
}

/** Answers with who it is. `/held` waits for the gate `release`, `/slow` takes a while, `/endless` never ends. */
function handler(request, response) {
  let bytes = 0
  request.on('data', (chunk) => {
    bytes += chunk.length
  })
  request.on('end', async () => {
    if (request.url === '/endless') return response.write('begun')
    if (request.url === '/spin') {
      say('spinning', process.pid)
      spin()
    }
    if (request.url === '/held') {
      say('held by', process.pid)
      await gate('release')
    }
    if (request.url === '/slow') await sleep(120)
    response.end(JSON.stringify({ ...whoami(), bytes, version: globalThis.version }))
  })
}

/** Prints the line that `app.listening()` waits for. */
function announce(server) {
  return server.once('listening', () => {
    say('listening', JSON.stringify({ ...whoami(), port: server.address()?.port, version: globalThis.version }))
  })
}

function web(address = { port: 0, host: '127.0.0.1' }, server = http.createServer(handler)) {
  return announce(server).listen(address)
}

function certificate() {
  const read = (name) => fs.readFileSync(join(process.env.APP_DIR, name))
  return { key: read('key.pem'), cert: read('cert.pem') }
}

const throng = require(process.env.LAUNCHER ?? 'thronged')

module.exports = {
  throng,
  gate,
  blockUntil,
  hurryTimers,
  say,
  spin,
  sleep,
  handler,
  announce,
  web,
  whoami,
  certificate,
}
