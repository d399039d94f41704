// An app with env files that a test deploys, reloads and starts cold.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { folder, run } = require('./launch')

/** `top` runs at the top of the entry file, and `master` as the master's function. Workers print each `V_` variable. */
const entry = ({ top = '', master = '', options = {} }) => `
  const { isPrimary } = require('node:cluster')
  ${top}
  const early = process.env.V_EARLY
  const reload = require('thronged/reload').reload({ settle: 0, ...${JSON.stringify(options)} })
  require('thronged')({
    count: 1,
    plugins: [reload],
    master() {
      ${master}
      process.on('SIGWINCH', () => reload.now().then(() => console.log('done'), (error) => console.log('done', error)))
    },
    worker() {
      const own = Object.entries(process.env).filter(([name]) => name.startsWith('V_'))
      console.log('env', JSON.stringify({ early, ...Object.fromEntries(own) }))
      require('node:http').createServer().listen(0, '127.0.0.1')
    },
  })`

/** `files` has each file's versions. `deploy` writes one of them, and the entry file with other `parts` if given. */
function start(t, { files, flags = [], env, ...parts }) {
  const dir = folder(t, { 'index.js': entry(parts), 'config/.keep': '' })
  const deploy = (version, changed) => {
    if (changed) fs.writeFileSync(join(dir, 'index.js'), entry({ ...parts, ...changed }))
    for (const [name, versions] of Object.entries(files)) {
      if (versions[version] !== undefined) fs.writeFileSync(join(dir, name), versions[version])
    }
  }
  const launch = () => run(t, [process.execPath, ...flags, 'index.js'], { dir, env })
  deploy(0)
  return { deploy, launch }
}

async function reloaded(app, nth = 1) {
  app.signal('SIGWINCH')
  assert.equal(await app.line(/^done/, nth), 'done')
  return app.json('env', nth + 1)
}

module.exports = { start, reloaded }
