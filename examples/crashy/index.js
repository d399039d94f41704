// Workers that keep crashing are reforked, ever more slowly, for the three seconds of `lifetime`.
const throng = require('thronged')

throng({
  count: 2,
  lifetime: '3s',
  worker(id, _disconnect, { slot }) {
    console.log(`worker ${id} started in slot ${slot}`)
    setTimeout(() => {
      throw new Error('a bug')
    }, 200)
  },
})
