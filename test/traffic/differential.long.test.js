// A worker's replacement gets its sockets as under throng 5.
const { compareWithThrong } = require('./behaviours/compare')

compareWithThrong('replacement')
