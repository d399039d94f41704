// Frameworks' apps under the command, exported and never listening.
const assert = require('node:assert/strict')
const { join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')

const from = (name) => `require(${JSON.stringify(require.resolve(name))})`

for (const [name, file, code, ...flags] of [
  ['Koa', 'app.js', `module.exports = new (${from('koa')})().use((context) => { context.body = 'hello' })`],
  ['Hono', 'app.js', `module.exports = new (${from('hono')}.Hono)().get('/', (context) => context.text('hello'))`],
  ['Fastify', 'app.js', `module.exports = ${from('fastify')}().get('/', async () => 'hello')`],
  [
    'TypeScript through tsx',
    'app.ts',
    "enum Word { Hello = 'hello' }\nexport default { fetch: (): Response => new Response(Word.Hello) }",
    '--import',
    require.resolve('tsx'),
  ],
]) {
  test(`the command serves and reloads ${name}`, async (t) => {
    const [port, dir] = [await freePort(), folder(t, { [file]: code })]
    const args = [join(ROOT, 'dist/cli/main.js'), file, '-c1', `-p${port}`, '--log-level=info', ...flags]
    const app = run(t, [process.execPath, ...args], { dir, env: { TMPDIR: dir } })
    await app.line(`on port ${port}`)
    app.signal('SIGUSR2')
    await app.line('reloaded')
    assert.equal((await request({ port })).text, 'hello')
    assert.equal(await app.stop(), 0)
    assert.doesNotMatch(app.stderr, /has not listened/)
  })
}
