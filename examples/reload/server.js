require('node:http')
  .createServer((_request, response) => response.end('version 1\n'))
  .listen(process.env.PORT ?? 8080)
