// How to talk to each kind of app. A client's `call` resolves to the pid that answered, and is never retried.
const assert = require('node:assert/strict')
const { Agent } = require('node:http')
const { HOST, request } = require('../support/client')
const { cleanUp } = require('../support/launch')

/** Each reply is added to `replies`. */
function post(t, port, replies) {
  const agent = new Agent({ keepAlive: true })
  cleanUp(t, () => agent.destroy())
  return async (path, body) => {
    const headers = { 'content-type': 'application/json' }
    const reply = await request({ port, agent, path, headers, body: JSON.stringify(body) })
    assert.equal(reply.status, 200, reply.text)
    replies.push(reply)
    return reply.json
  }
}

exports.http = (t, port) => {
  const replies = []
  const send = post(t, port, replies)
  const call = async (kind) => (await send(kind === 'slow' ? '/slow' : '/', { kind })).pid
  return Object.assign(call, { replies })
}

exports.graphql = (t, port) => {
  const send = post(t, port, [])
  return async (kind) => (await send('/', { query: `{ ${kind} { pid } }` })).data[kind].pid
}

exports.grpc = (t, port) => {
  const grpc = require('@grpc/grpc-js')
  const definition = require('@grpc/proto-loader').loadSync(require.resolve('./apps/work.proto'))
  const { Work } = grpc.loadPackageDefinition(definition)
  const client = new Work(`${HOST}:${port}`, grpc.credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    // A connection for each client.
    'grpc.use_local_subchannel_pool': 1,
  })
  cleanUp(t, () => client.close())
  return (kind) =>
    new Promise((resolve, reject) => client[kind]({}, (error, reply) => (error ? reject(error) : resolve(reply.pid))))
}

exports.jobs = (t, port) => {
  const { Queue, QueueEvents } = require('bullmq')
  const options = { connection: { host: HOST, port } }
  const [queue, events] = [new Queue('work', options), new QueueEvents('work', options)]
  cleanUp(t, () => Promise.all([queue.close(), events.close()]))
  return async (kind) => {
    await events.waitUntilReady()
    // Well before a job that its worker dropped would be found stalled, and run again.
    return (await (await queue.add(kind, {})).waitUntilFinished(events, 15_000)).pid
  }
}
