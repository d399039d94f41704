// One worker for each CPU. Ctrl-C stops them all.
const throng = require('thronged')

throng((id) => console.log(`worker ${id} started`))
