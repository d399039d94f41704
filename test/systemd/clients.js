// Sends POST requests to nginx until SIGTERM, and then prints what came of them.
const { load } = require('../support/load')

const clients = load({ after() {} }, 80, { keptAlive: 2, fresh: 1, slow: 0 })
clients.more().then(() => console.log('flowing'))
process.once('SIGTERM', async () => {
  await clients.more()
  const failures = await clients.stop()
  console.log('result', JSON.stringify({ failures, answered: clients.answered, version: clients.last.version }))
})
