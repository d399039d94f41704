// What every app here does for a request and in its shutdown hook.
const { setTimeout: sleep } = require('node:timers/promises')

exports.quick = () => ({ pid: process.pid })

/** Outlasts the second after which an app's own handler gets the signal. */
exports.slow = async () => {
  console.log('slow began')
  await sleep(2000)
  return exports.quick()
}

exports.hook = () => console.log('hook ran', process.pid)

exports.handler = (request, response) =>
  request.resume().on('end', async () => {
    response.end(JSON.stringify(await (request.url === '/slow' ? exports.slow() : exports.quick())))
  })
