// Clients with addresses of their own, for the tests of sticky.
const { unless } = require('../support/launch')

const ADDRESSES = Array.from({ length: 12 }, (_, index) => `127.0.0.${index + 2}`)

/** A `skip` option. macOS has only 127.0.0.1 on loopback. */
const noAddresses = unless(
  'needs 127.0.0.2 and up on loopback',
  process.execPath,
  '-e',
  `require('node:net').createServer().listen(0, '${ADDRESSES.at(-1)}', process.exit)`,
)

module.exports = { ADDRESSES, noAddresses }
