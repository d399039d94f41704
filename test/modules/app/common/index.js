require('dotenv/config')
const { pathToFileURL } = require('node:url')
const throng = require('thronged')
const { reload } = require('thronged/reload')
const { start } = require('./app.js')

const workers = {
  function: () => start(false),
  import: () => import('./server.js'),
  path: './server.js',
  url: new URL('./server.js', pathToFileURL(__filename)),
}

throng({ worker: workers[process.argv[2]], count: 1, logLevel: 'info', plugins: [reload({ settle: 0 })] })
