const closeWithGrace = require('close-with-grace')
const app = require('fastify')()
const { quick, slow, hook } = require('./work')

app.post('/', async () => quick())
app.post('/slow', slow)
app.addHook('onClose', async () => hook())
closeWithGrace({ delay: 10_000 }, () => app.close())

app.listen({ port: process.env.PORT, host: '0.0.0.0' })
