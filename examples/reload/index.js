// Edit server.js, then send the signal that this prints.
const throng = require('thronged')
const { reload } = require('thronged/reload')

throng({
  worker: './server.js',
  plugins: [reload()],
  master: () => console.log(`reload with: kill -USR2 ${process.pid}`),
})
