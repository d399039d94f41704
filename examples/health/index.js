// After SIGTERM, /ready on port 9000 answers 503 for two seconds while the app still serves.
const throng = require('thronged')
const { health } = require('thronged/health')
const { serve } = require('thronged/serve')

throng({
  worker: serve((_request, response) => response.end('serving\n')),
  plugins: [health({ port: process.env.HEALTH_PORT ?? 9000, delay: '2s' })],
})
