// Sockets and node:cluster behave as under throng 5. The slow comparisons are in differential.long.test.js.
const { compareWithThrong } = require('./behaviours/compare')

for (const group of ['listen', 'order', 'cluster']) compareWithThrong(group)
