const throng = require('thronged')
const { reload } = require('thronged/reload')

throng({ worker: './consumer.mjs', grace: '25s', readyWhen: 'ready', plugins: [reload()] })
