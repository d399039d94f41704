// Edit server.js and save it.
const throng = require('thronged')
const { watch } = require('thronged/watch')

throng({ worker: './server.js', plugins: [watch()], logLevel: 'info' })
