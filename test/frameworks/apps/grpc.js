const grpc = require('@grpc/grpc-js')
const { quick, slow, hook } = require('./work')

const { Work } = grpc.loadPackageDefinition(require('@grpc/proto-loader').loadSync(require.resolve('./work.proto')))
const server = new grpc.Server()
server.addService(Work.service, {
  quick: (_call, reply) => reply(null, quick()),
  slow: async (_call, reply) => reply(null, await slow()),
})
server.bindAsync(`0.0.0.0:${process.env.PORT}`, grpc.ServerCredentials.createInsecure(), (error) => {
  if (error) throw error
})

process.on('SIGTERM', () => server.tryShutdown(hook))
