const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')
const { needs } = require('../support/needs')

const watched = ({ throng }, options) =>
  throng({
    count: 1,
    worker: './server.js',
    logLevel: 'debug',
    respawn: { giveUpAfter: 1, delay: '1h', maxDelay: '1h' },
    plugins: [require('thronged/watch').watch(options)],
  })

const release = ({ web }, version) => {
  globalThis.version = version
  web()
}

for (const poll of [false, true]) {
  test(`atomic saves, new folders and deletions reload${poll ? ', when polling' : ''}`, async (t) => {
    const app = launch(t, watched, { data: { poll }, files: { 'server.js': release } })
    await app.listening()
    const clients = load(t, app.port)
    app.write('.server.js.swp', release, 2)
    fs.renameSync(join(app.dir, '.server.js.swp'), join(app.dir, 'server.js'))
    await until(() => clients.last?.version === 2)
    for (const change of [
      () => app.write('new/deep/file.js', ''),
      () => fs.rmSync(join(app.dir, 'new/deep/file.js')),
    ]) {
      const { id } = clients.last
      change()
      await until(() => clients.last.id > id)
    }
    await app.line(/unlink: .*file.js/)
    assert.deepEqual(await clients.stop(), [])
    assert.equal(await app.stop(), 0)
  })
}

/** Changes each ignored file, and then one that is watched. */
async function reloadBesideIgnoredFiles(t) {
  const ignored = [
    'node_modules/a/b.js',
    '.git/x/HEAD',
    'logs/x/today',
    'app.log',
    'app.log.1',
    'app.log.json',
    'server.js~',
    'uploads/x/a',
    'lib/a.csv',
  ]
  const files = { 'server.js': release, ...Object.fromEntries(ignored.map((name) => [name, ''])) }
  const app = launch(t, watched, { data: { ignore: ['uploads', '**/*.csv'] }, files })
  await app.listening()
  for (const name of [...ignored, '.env']) app.write(name, 'changed')
  await app.line('reloaded')
  return app
}

test('ignored files are not seen', async (t) => {
  const app = await reloadBesideIgnoredFiles(t)
  assert.deepEqual(app.matching(/: (add|change|unlink).*: (?!.*\.env$)/), [])
})

test('a script is no log, whatever its name', async (t) => {
  const app = launch(t, watched, { files: { 'server.js': release, 'audit.log.js': '' } })
  await app.listening()
  app.write('audit.log.js', 'changed')
  await app.line(/change: .*audit\.log\.js$/)
  await app.line('reloaded')
})

test('ignored folders are never entered', { skip: needs('proc') }, async (t) => {
  const app = await reloadBesideIgnoredFiles(t)
  const fdinfo = `/proc/${app.pid}/fdinfo`
  const watches = fs.readdirSync(fdinfo).map((fd) => {
    try {
      return fs.readFileSync(join(fdinfo, fd), 'utf8')
    } catch (error) {
      // The retired worker's channel may have closed since the listing.
      return assert.equal(error.code, 'ENOENT')
    }
  })
  const isWatched = (name) => watches.join().includes(` ino:${fs.statSync(join(app.dir, name)).ino.toString(16)} `)
  assert.deepEqual(['lib', 'node_modules', 'node_modules/a', '.git', 'logs/x', 'uploads/x'].filter(isWatched), ['lib'])
})

test('a broken file leaves the old code serving', async (t) => {
  const app = launch(t, watched, { files: { 'server.js': release } })
  await app.listening()
  app.write('server.js', 'const = 1')
  await app.line('reload abandoned')
  assert.equal((await app.get()).json.id, 1)
})

test('an app that is broken from the start waits for the fix, and skips the back-off', async (t) => {
  const app = launch(t, watched, { files: { 'server.js': 'const = 1' } })
  await app.line('exited with code 1', 2)
  app.write('server.js', release, 2)
  assert.equal((await app.listening())[0].version, 2)
})
