// Which file a worker's path or URL leads to.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { folder, run } = require('../support/launch')

const node = (t, dir, ...args) => run(t, [process.execPath, ...args], { dir })
const entry = (worker) => `import { throng } from 'thronged'\nthrong({ count: 1, lifetime: 0, worker: ${worker} })`
const SAYS_ITS_NAME = "console.log('ran', process.argv[1].slice(process.cwd().length)); process.disconnect()"

for (const [worker, files, ran, warning = /^$/] of [
  ["new URL('./a %23b.js', import.meta.url)", ['a #b.js', 'dist/a #b.js'], '/dist/a #b.js'],
  ["import.meta.resolve('./server.js')", ['server.js', 'dist/server.js'], '/dist/server.js'],
  ["'./server.js'", ['server.ts', 'dist/server.js'], '/dist/server.js'],
  ["'./server.js'", ['dist/server.ts'], '/dist/server.ts'],
  ["new URL('./server.cjs', import.meta.url)", ['dist/server.cts'], '/dist/server.cts'],
  [
    "'./server.js'",
    ['server.js', 'dist/server.js'],
    '/server.js',
    /^thronged: the worker could be (.+)\/server\.js or \1\/dist\/server\.js, and the first is run; .*\n$/,
  ],
]) {
  test(`in dist/index.mjs, ${worker} among ${files.join(' and ')} is ${ran}`, async (t) => {
    const servers = Object.fromEntries(files.map((file) => [file, SAYS_ITS_NAME]))
    const app = node(t, folder(t, { ...servers, 'dist/index.mjs': entry(worker) }), '--no-warnings', 'dist/index.mjs')
    assert.equal(await app.exitCode, 0)
    assert.deepEqual(app.matching(/^ran /), [`ran ${ran}`])
    assert.match(app.stderr, warning)
  })
}

test('a worker that is not found gets one line, with the places and what to do', async (t) => {
  const index = `for (const worker of ['./gone.js', new URL('data:text/javascript,')])
    require('thronged')({ worker }).catch((error) => console.log(error.message))`
  const app = node(t, folder(t, { 'dist/index.js': index }), 'dist/index.js')
  assert.deepEqual([await app.exitCode, app.matching(/^thronged: /).length], [0, 2])
  assert.equal(
    app.lines[0].split(', but is ')[1],
    `'./gone.js', which was not found: there is no '${app.dir}/gone.js' or '${app.dir}/dist/gone.js', ` +
      'nor a TypeScript file of that name; correct the path, or build the app first',
  )
  assert.match(app.lines[1], /worker must be the path of a module, or its file: URL, but is .*data:text/)
})
