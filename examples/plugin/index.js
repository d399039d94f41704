// A plugin of one's own: the master logs how many connections each worker took.
const throng = require('thronged')
const { serve } = require('thronged/serve')

function tally() {
  return {
    name: 'tally',
    master(cluster) {
      cluster.channel('tally').on((count, { slot }) => cluster.log.warn(`slot ${slot} took ${count} connections`))
    },
    worker(self) {
      let count = 0
      self.onServer((server) => server.on('connection', () => count++))
      self.onStop(() => self.channel('tally').send(count))
    },
  }
}

throng({ worker: serve((_request, response) => response.end('hello\n')), plugins: [tally()] })
