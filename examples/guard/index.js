// GET /bug throws from a timer, where no framework can catch it. That request gets a 500, and no other suffers.
const throng = require('thronged')
const { guard } = require('thronged/guard')
const { serve } = require('thronged/serve')

function answer(request, response) {
  setTimeout(() => response.end(request.url === '/bug' ? request.user.name : 'fine\n'), 10)
}

throng({ worker: serve(answer), plugins: [guard()] })
