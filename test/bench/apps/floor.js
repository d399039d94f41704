// bare, with what any launcher packaged like thronged must do before it runs a line of its own.
const entry = require.resolve('thronged')

require('./bare')
if (process.env.APP === 'signal-exit' && require('node:cluster').isPrimary) {
  require(require.resolve('signal-exit', { paths: [entry] })).onExit(() => {})
}
