require('throng')(Number(process.env.WORKERS), () => require('./server'))
