require('dotenv/config')
const { start } = require('./app.js')

start(require.main === module)
