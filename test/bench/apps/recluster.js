const cluster = require('recluster')(require.resolve('./server'), { workers: Number(process.env.WORKERS) })

cluster.run()
process.on('SIGUSR2', () => cluster.reload())
process.on('SIGTERM', () => cluster.terminate(() => process.exit()))
