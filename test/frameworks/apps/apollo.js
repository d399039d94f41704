const { ApolloServer } = require('@apollo/server')
const { startStandaloneServer } = require('@apollo/server/standalone')
const { quick, slow, hook } = require('./work')

const server = new ApolloServer({
  typeDefs: 'type Worker { pid: Int } type Query { quick: Worker, slow: Worker }',
  resolvers: { Query: { quick, slow } },
  plugins: [{ serverWillStart: async () => ({ serverWillStop: async () => hook() }) }],
})
startStandaloneServer(server, { listen: { port: process.env.PORT } })
