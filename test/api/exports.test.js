// What the package's main entry exports: the function, under two names, and getSelf().
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, folder, run } = require('../support/launch')

const node = (t, dir, file) => run(t, [process.execPath, file], { dir })

test('the default export, the named one and what require() gives are one function', async (t) => {
  const dir = folder(t, {
    'index.mjs': `import { createRequire } from 'node:module'
      import byDefault, { getSelf, throng } from 'thronged'
      const required = createRequire(import.meta.url)('thronged')
      console.log(typeof throng, new Set([throng, byDefault, required, required.throng]).size, getSelf === required.getSelf)`,
  })
  assert.equal(await node(t, dir, 'index.mjs').line('function'), 'function 1 true')
})

test('a worker file gets self from any copy of the package, and runs under plain node too', async (t) => {
  const dir = folder(t, {
    'copy.js': fs.readFileSync(join(ROOT, 'dist/index.js'), 'utf8'),
    'index.js': `const { getSelf, throng } = require('thronged')
      const plugins = [{ name: 'probe', worker: (self) => { globalThis.given = self } }]
      throng({ count: 1, plugins, worker: './server.mjs', master: () => console.log('master', getSelf()) })`,
    'server.mjs': `import { execFileSync } from 'node:child_process'
      import { getSelf } from 'thronged'
      import copy from './copy.js'
      getSelf()?.onStop(() => console.log('hook'))
      if (getSelf()) execFileSync(process.execPath, ['server.mjs'], { stdio: 'inherit' })
      console.log('slot', getSelf()?.slot, getSelf() === globalThis.given, copy.getSelf() === globalThis.given)`,
  })
  const app = node(t, dir, 'index.js')
  await app.line('slot 0')
  assert.equal(await app.stop(), 0)
  assert.deepEqual(app.lines, ['master undefined', 'slot undefined true true', 'slot 0 true true', 'hook'])
})

test("before throng(), getSelf() gives undefined and one warning, but none in another launcher's worker", async (t) => {
  const early = "console.log('early', require('thronged').getSelf(), require('thronged').getSelf())"
  const call = "({ count: 2, lifetime: 0, worker: () => require('node:cluster').worker.disconnect() })"
  const dir = folder(t, {
    'ours.js': `${early}\nrequire('thronged')${call}`,
    'theirs.js': `${early}\nrequire('throng')${call}`,
  })
  const [ours, theirs] = [node(t, dir, 'ours.js'), node(t, dir, 'theirs.js')]
  assert.deepEqual(await Promise.all([ours.exitCode, theirs.exitCode]), [0, 0])
  for (const app of [ours, theirs]) assert.equal(app.matching('early undefined undefined').length, 3)
  assert.match(
    ours.stderr,
    /^thronged: getSelf\(\) gave undefined in a worker, since throng\(\) had not run yet; .*\n$/,
  )
  assert.equal(theirs.stderr, '')
})
