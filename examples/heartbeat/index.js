// GET /hang blocks a worker. Three seconds later the log says where, and the worker is replaced.
const throng = require('thronged')
const { heartbeat } = require('thronged/heartbeat')
const { serve } = require('thronged/serve')

function answer(request, response) {
  while (request.url === '/hang');
  response.end('alive\n')
}

throng({ worker: serve(answer), plugins: [heartbeat({ timeout: '3s' })] })
