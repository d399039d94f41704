const { startUpstream } = require('./upstream')
const { hook } = require('./work')

startUpstream().then((target) => {
  const server = require('node:http').createServer(async (request, response) => {
    const fetched = await fetch(target + request.url, { method: request.method, body: request, duplex: 'half' })
    response.writeHead(fetched.status, [...fetched.headers]).end(Buffer.from(await fetched.arrayBuffer()))
  })
  server.listen(process.env.PORT)
  process.on('SIGTERM', () => server.close(hook))
})
