// A worker file runs as it would if Node had been started on it. test/modules has tsx and the package managers.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')

const COMMAND = join(ROOT, 'dist/cli/main.js')
const ES_PACKAGE = { 'package.json': '{ "type": "module" }' }

const node = (t, dir, ...args) => run(t, [process.execPath, ...args], { dir })
const entry = (worker, more = '') => `import { throng } from 'thronged'
  await throng({ count: 1, lifetime: 0, worker: ${worker}, ${more} })`

/** Hooks that run in Node's loader thread, slowly. They compile `.txt` files, and fill in a word in ES modules. */
const LOADER = {
  'register.mjs': "import { register } from 'node:module'; register('./hooks.mjs', import.meta.url)",
  'hooks.mjs': `import { setTimeout as sleep } from 'node:timers/promises'
    export const resolve = (name, context, next) => sleep(5).then(() => next(name, context))
    export async function load(url, context, next) {
      const loaded = await next(url, url.endsWith('.txt') ? { ...context, format: 'module' } : context)
      return loaded.format === 'module' ? { ...loaded, source: String(loaded.source).replace('RAW', 'compiled') } : loaded
    }`,
}
const SHARED = {
  'shared.cjs': 'globalThis.loads = (globalThis.loads ?? 0) + 1; exports.main = () => process.mainModule?.filename',
  'node_modules/dual/package.json': '{ "exports": { "import": "./es.mjs", "require": "./common.js" } }',
  'node_modules/dual/es.mjs': "export default 'import'",
  'node_modules/dual/common.js': "module.exports = 'require'",
}
const ES = `import dual from 'dual'
  import shared from './shared.cjs'
  await new Promise((resolve) => setTimeout(resolve, 20))
  console.log('facts', JSON.stringify([dual, 'RAW', import.meta.main, shared.main(), process.argv[1], loads]))`
const COMMON = `const facts = [require('dual'), require.main === module, require('./shared.cjs').main(), process.argv[1], loads]
  console.log('facts', JSON.stringify(facts))`

for (const [file, code, flags, files] of [
  ['server.js', ES, [], ES_PACKAGE],
  ['detected.js', ES, []],
  ['server.js', ES, ['--import', './register.mjs'], ES_PACKAGE],
  ['server.txt', ES, ['--import', './register.mjs']],
  ['www', COMMON, ['--import', './register.mjs']],
  ['server.cjs', COMMON, ['--import', './register.mjs'], ES_PACKAGE],
]) {
  test(`as under node ${[...flags, file].join(' ')}`, async (t) => {
    const index = `require('./shared.cjs')
      require('thronged')({ count: 1, worker: './${file}' }).then(() => console.log('settled', process.env.WORKER_ID))`
    const dir = folder(t, { ...LOADER, ...SHARED, ...files, [file]: code, 'index.cjs': index })
    const control = await node(t, dir, ...flags, file).json('facts')
    const [library, command] = [node(t, dir, ...flags, 'index.cjs'), node(t, dir, COMMAND, '-c1', ...flags, file)]
    assert.deepEqual([await library.json('facts'), await command.json('facts')], [control, control])
    await library.line('settled 0')
    assert.match(library.matching(/^(facts|settled 0)/).join('\n'), /^facts .*\nsettled 0$/)
  })
}

test('under --preserve-symlinks, a file behind a symlink runs once, by the path that node gives it', async (t) => {
  const dir = folder(t, {
    'index.mjs': `${entry("'./link/server.mjs'")}; console.log('settled', process.env.WORKER_ID)`,
    'real/server.mjs': "console.log('ran', import.meta.url)",
  })
  fs.symlinkSync('real', join(dir, 'link'))
  const [control, app] = ['link/server.mjs', 'index.mjs'].map((file) => node(t, dir, '--preserve-symlinks', file))
  await app.line('settled 0')
  assert.deepEqual(app.matching(/^ran /), [await control.line('ran')])
})

const SURVIVES = "process.on('uncaughtException', (error) => console.log('heard', error.message))"
const LATER = "setTimeout(() => console.log('later'), 100)"

test("an ES module's error reaches the app's listener once, and the worker does not count as booted", async (t) => {
  const dir = folder(t, {
    'index.mjs': entry("'./server.mjs'", "logLevel: 'info'"),
    'server.mjs': `${SURVIVES}; ${LATER}; await 0; throw new Error('no database')`,
  })
  for (const app of [node(t, dir, 'index.mjs'), node(t, dir, COMMAND, '-c1', '--log-level=info', 'server.mjs')]) {
    await app.line('later')
    assert.deepEqual(app.matching(/heard|is ready/), ['heard no database'])
  }
})

test("a CommonJS file's error ends the worker, as under node, though the app listens for rejections", async (t) => {
  const dir = folder(t, {
    'index.js': "require('thronged')({ count: 1, worker: './server.js' })",
    'server.js': "process.on('unhandledRejection', () => console.log('heard')); require('missing')",
  })
  for (const app of [node(t, dir, 'server.js'), node(t, dir, 'index.js'), node(t, dir, COMMAND, '-c1', 'server.js')]) {
    assert.equal(await app.exitCode, 1)
    assert.deepEqual(app.matching(/^(heard|Error:)/), ["Error: Cannot find module 'missing'"])
  }
})

test("a CommonJS file's error rejects the promise of throng()", async (t) => {
  const dir = folder(t, {
    'index.js': "require('thronged')({ count: 1, worker: './server.js' }).catch((error) => console.log('got', error))",
    'server.js': "throw 'no database'",
  })
  await node(t, dir, 'index.js').line('got no database')
})

test('a top-level await that the stop cuts short is no crash, and costs no request', async (t) => {
  const port = await freePort()
  const dir = folder(t, {
    'index.mjs': entry("'./server.mjs'"),
    'server.mjs': `import { createServer } from 'node:http'
      import { setTimeout as sleep } from 'node:timers/promises'
      import { getSelf } from 'thronged'
      const { signal } = getSelf()
      createServer((request, response) => {
        console.log('held')
        signal.addEventListener('abort', () => setTimeout(() => response.end('done'), 50))
      }).listen(${port}, '127.0.0.1', () => console.log('listens'))
      await sleep(1e9, null, { signal })`,
  })
  for (const args of [['index.mjs'], [COMMAND, '-c1', 'server.mjs']]) {
    const app = node(t, dir, ...args)
    await app.line('listens')
    const reply = request({ port })
    await app.line('held')
    assert.deepEqual([await app.stop(), (await reply).text], [0, 'done'])
    assert.doesNotMatch(app.stderr, /Error/)
  }
})
