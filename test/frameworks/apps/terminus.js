const { setTimeout: sleep } = require('node:timers/promises')
const { createTerminus } = require('@godaddy/terminus')
const { handler, hook } = require('./work')

const server = require('node:http').createServer(handler)
createTerminus(server, {
  healthChecks: { '/health': async () => {} },
  timeout: 10_000,
  beforeShutdown: () => sleep(1200),
  onSignal: async () => hook(),
})
server.listen(process.env.PORT)
