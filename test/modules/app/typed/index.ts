import 'dotenv/config'
import { throng } from 'thronged'
import { reload } from 'thronged/reload'
import { start } from './app.ts'

const workers = {
  function: () => start(false),
  import: () => import('./server.ts'),
  path: './server.js',
  url: new URL('./server.js', import.meta.url),
}

const worker = workers[process.argv[2] as keyof typeof workers]
await throng({ worker, count: 1, logLevel: 'info', plugins: [reload({ settle: 0 })] })
