// Under tsx, a worker file runs, fails and hangs as it does under `node --import tsx`.
const assert = require('node:assert/strict')
const { join } = require('node:path')
const { test } = require('node:test')
const { ROOT, folder, run } = require('../support/launch')

const TSX = ['--import', require.resolve('tsx')]
const COMMAND = [process.execPath, join(ROOT, 'dist/cli/main.js'), '--workers=1', ...TSX]

const project = (t, files) => folder(t, { 'package.json': '{ "type": "module" }', ...files })
const tsx = (t, dir, file) => run(t, [process.execPath, ...TSX, file], { dir })
const entry = (options) => `import { throng } from 'thronged'
  import { heartbeat } from 'thronged/heartbeat'
  import cluster from 'node:cluster'
  await throng({ count: 1, ${options} })
  if (cluster.isWorker) console.log('settled')`

test("the promise of throng() waits for the file's top-level await", async (t) => {
  const server = "await new Promise<void>((resolve) => setTimeout(resolve, 200)); console.log('finished')"
  const app = tsx(t, project(t, { 'index.ts': entry("worker: './server.js'"), 'server.ts': server }), 'index.ts')
  await app.line('settled')
  assert.deepEqual(app.lines, ['finished', 'settled'])
})

test('require fails in a .ts file of an ES package, once, and works in a .cts file', async (t) => {
  const code = "console.log('main', require.main === module)"
  const dir = project(t, { 'server.ts': code, 'server.cts': code })
  for (const app of [tsx(t, dir, 'server.ts'), run(t, [...COMMAND, 'server.ts'], { dir })]) {
    assert.equal(await app.exitCode, 1)
    assert.equal(app.matching(/^ReferenceError: require is not defined/).length, 1)
  }
  assert.equal(await run(t, [...COMMAND, 'server.cts'], { dir }).line('main'), 'main true')
})

test('the command runs a .tsx file', async (t) => {
  const page = "const React = { createElement: (tag: string) => tag }; console.log('tag', await (<p />))"
  assert.equal(await run(t, [...COMMAND, 'app.tsx'], { dir: project(t, { 'app.tsx': page }) }).line('tag'), 'tag p')
})

for (const file of ['hang.ts', 'hang.cts']) {
  test(`heartbeat shows the line of ${file}`, async (t) => {
    const dir = project(t, {
      'index.ts': entry(`worker: './${file}', plugins: [heartbeat({ interval: 50, timeout: 1000 })]`),
      [file]: 'type Unused = string\n\nfunction spin(): void {\n  for (;;);\n}\n\nsetTimeout(spin, 500)\n',
    })
    const frame = await tsx(t, dir, 'index.ts').line('at spin')
    assert.ok(frame.includes(`(${join(dir, file)}:4:`), frame)
  })
}
