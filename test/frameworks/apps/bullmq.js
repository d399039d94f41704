const { Worker } = require('bullmq')
const { quick, slow, hook } = require('./work')

const connection = { host: '127.0.0.1', port: Number(process.env.PORT) }
const worker = new Worker('work', async (job) => (job.name === 'slow' ? slow() : quick()), { connection })

process.on('SIGTERM', () => worker.close().then(hook))
