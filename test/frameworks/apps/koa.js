const Koa = require('koa')
const { quick, slow, hook } = require('./work')

const app = new Koa().use(async (context) => {
  await context.req.toArray()
  context.body = context.path === '/slow' ? await slow() : quick()
})
const server = app.listen(process.env.PORT)

process.on('SIGTERM', () => server.close(hook))
