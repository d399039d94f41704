// Prints each request, and serves Prometheus text at /metrics on port 9464.
const throng = require('thronged')
const { metrics } = require('thronged/metrics')
const { serve } = require('thronged/serve')

function adaptor(pid, { type, subtype, data }) {
  if (type === 'metrics' && subtype === 'request') console.log(`${pid} answered ${data.status} in ${data.elapsed} ms`)
}

throng({
  worker: serve((_request, response) => response.end('counted\n')),
  plugins: [metrics({ adaptor, port: process.env.METRICS_PORT ?? 9464 })],
})
