const { startUpstream } = require('./upstream')
const { hook } = require('./work')

startUpstream().then((target) => {
  const agent = new (require('node:http').Agent)({ keepAlive: true })
  const proxy = require('http-proxy').createProxyServer({ target, agent }).listen(process.env.PORT)
  process.on('SIGTERM', () => proxy.close(hook))
})
