import { once } from 'node:events'
import { createServer, type Server } from 'node:http'
import { getSelf } from 'thronged'

// Undefined where this file is run by itself.
const self = getSelf()
const port = Number(process.env.PORT ?? 8080)
const server: Server = createServer((_request, response) => response.end(`Hello from slot ${self?.slot ?? 0}\n`))

self?.onStop(() => console.log(`slot ${self.slot} has answered its last request`))
await once(server.listen(port), 'listening')
console.log(`listening on port ${port}`)
