// What the proxies here forward to. It runs in a thread, so that it outlives the worker's drain as a real upstream does.
const { once } = require('node:events')
const { Worker, parentPort } = require('node:worker_threads')
const { handler } = require('./work')

/** Resolves to its address. */
exports.startUpstream = async () => {
  const thread = new Worker(__filename)
  const [port] = await once(thread, 'message')
  thread.unref()
  return `http://127.0.0.1:${port}`
}

if (parentPort) {
  const server = require('node:http').createServer((request, response) =>
    handler(request, response.setHeader('Set-Cookie', ['a=1', 'b=2'])),
  )
  server.listen({ port: 0, host: '127.0.0.1', exclusive: true }, () => parentPort.postMessage(server.address().port))
}
