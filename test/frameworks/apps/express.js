const express = require('express')
const { quick, slow, hook } = require('./work')

const app = express().use(express.json())
app.post('/', (_request, response) => response.json(quick()))
app.post('/slow', async (_request, response) => response.json(await slow()))
const server = app.listen(process.env.PORT)

process.on('SIGTERM', () => server.close(hook))
