import 'dotenv/config'
import { throng } from 'thronged'
import { reload } from 'thronged/reload'
import { start } from './app.js'

const workers = {
  function: () => start(false),
  import: () => import('./server.js'),
  path: './server.js',
  url: new URL('./server.js', import.meta.url),
}

await throng({ worker: workers[process.argv[2]], count: 1, logLevel: 'info', plugins: [reload({ settle: 0 })] })
