// A request handler is all it takes. It listens on PORT, else 8080.
const throng = require('thronged')
const { serve } = require('thronged/serve')

throng(serve((_request, response) => response.end(`Hello from slot ${process.env.WORKER_ID}\n`)))
