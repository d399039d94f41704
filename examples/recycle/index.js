// Every request leaks a little, so each worker is replaced after about 20.
const throng = require('thronged')
const { recycle } = require('thronged/recycle')
const { serve } = require('thronged/serve')

const leak = []

throng({
  worker: serve((_request, response) => response.end(`${leak.push(Buffer.alloc(2 ** 20, 1))} MB leaked\n`)),
  plugins: [recycle({ requests: 20, memory: '450MB', age: '1d' })],
  logLevel: 'info',
})
