// Run `node index.mts`, with Node 22.18 or later. With an older one, run `npx tsx index.mts`.
import { throng } from 'thronged'

throng({ worker: new URL('./server.mts', import.meta.url) })
