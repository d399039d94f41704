const express = require('express')
const { quick, slow, hook } = require('./work')

const app = express().use(express.json())
// A header that was set on the first response would be stored, and sent with every later one.
app.post('/', require('apicache').middleware('1 hour'), (_request, response) => response.json(quick()))
app.post('/slow', async (_request, response) => response.json(await slow()))
const server = app.listen(process.env.PORT)

// The cache's timers would keep the process alive.
process.on('SIGTERM', () => server.close(() => process.exit(hook())))
