// Look at it with ps. Started as root, its workers run as nobody.
const throng = require('thronged')
const { identity } = require('thronged/identity')
const { serve } = require('thronged/serve')

throng({
  worker: serve((_request, response) => response.end(`${process.title}, uid ${process.getuid()}\n`)),
  plugins: [identity({ name: 'demo', user: process.getuid() === 0 ? 'nobody' : undefined })],
})
