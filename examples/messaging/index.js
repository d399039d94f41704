// One counter for the whole cluster, kept in the master.
const throng = require('thronged')
const { messaging } = require('thronged/messaging')
const { serve } = require('thronged/serve')

const bus = messaging()
let visits = 0

throng({
  plugins: [bus],
  master: () => bus.on('visit', () => ++visits),
  worker: serve(async (_request, response) => response.end(`visit ${await bus.request('master', 'visit')}\n`)),
})
