// node:cluster with no supervision: the limit.
const cluster = require('node:cluster')

cluster.schedulingPolicy = cluster.SCHED_NONE
if (cluster.isWorker) require('./server')
else for (let forked = 0; forked < Number(process.env.WORKERS); forked++) cluster.fork()
