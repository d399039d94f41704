const { serve } = require('@hono/node-server')
const { Hono } = require('hono')
const { quick, slow, hook } = require('./work')

const app = new Hono()
app.post('/', (context) => context.json(quick()))
app.post('/slow', async (context) => context.json(await slow()))
const server = serve({ fetch: app.fetch, port: Number(process.env.PORT) })

process.on('SIGTERM', () =>
  server.close((error) => {
    hook()
    process.exit(error ? 1 : 0)
  }),
)
