// An Express app with no shutdown code of its own.
const throng = require('thronged')

throng((id) => start(id))

function start(id) {
  const app = require('express')()
  app.get('/', (_request, response) => response.send(`Hello from worker ${id}\n`))
  app.get('/slow', (_request, response) => {
    response.write('Stop the app now: ')
    setTimeout(() => response.end('this answer still arrives\n'), 2000)
  })
  const server = app.listen(process.env.PORT ?? 3000, (error) => {
    if (error) throw error
    console.log(`worker ${id} listening on port ${server.address().port}`)
  })
}
