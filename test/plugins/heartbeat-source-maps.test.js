// heartbeat's stack follows source maps. test/modules has the same under tsx.
const assert = require('node:assert/strict')
const { join } = require('node:path')
const { test } = require('node:test')
const { buildSync } = require('esbuild')
const { folder, run, write } = require('../support/launch')

const FILES = {
  'src/hang.ts': 'type Unused = string\n\nfunction spin(): void {\n  for (;;);\n}\n\nspin()\n',
  'index.js': `const { heartbeat } = require('thronged/heartbeat')
    const plugins = [heartbeat({ interval: 50, timeout: 500, bootTimeout: 1500 })]
    require('thronged')({ count: 1, plugins, worker: './dist/hang.js' })`,
}

test('a hang is shown', { concurrency: true }, async (t) => {
  const cases = [
    ['in the source, under --enable-source-maps', true, ['--enable-source-maps'], 'src/hang.ts:4:'],
    ['in the source, with an inline map', 'inline', [], 'src/hang.ts:4:'],
    ['in the built file, without the flag', true, [], 'dist/hang.js:1:'],
    ['in the built file, if its map is broken', 'broken', ['--enable-source-maps'], 'dist/hang.js:1:'],
  ]
  const check = async (t, map, flags, place) => {
    const dir = folder(t, FILES)
    const options = { sourcemap: map === 'broken' || map, minifyWhitespace: true, outfile: join(dir, 'dist/hang.js') }
    buildSync({ entryPoints: [join(dir, 'src/hang.ts')], ...options })
    if (map === 'broken') write(dir, 'dist/hang.js.map', '{')
    const frame = await run(t, [process.execPath, ...flags, 'index.js'], { dir }).line('at spin')
    assert.ok(frame.includes(`(${join(dir, place)}`), frame)
  }
  await Promise.all(cases.map(([name, ...rest]) => t.test(name, (t) => check(t, ...rest))))
})
