// A folder of pages and assets. Edit any of them, and the next requests get the new version.
const throng = require('thronged')
const { serve } = require('thronged/serve')
const { watch } = require('thronged/watch')
const { webroot } = require('thronged/webroot')

const site = webroot({ root: `${__dirname}/www`, static: true, cache: true, excludes: ['assets'], forbids: ['lib'] })

throng({ worker: serve(site), plugins: [watch()] })
