// An app that is bundled into one file, and run from a folder with no node_modules.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { promisify } = require('node:util')
const { freePort, request } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')
const { load } = require('../support/load')

const APP = `const throng = require('thronged')
const { guard } = require('thronged/guard')
const { heartbeat } = require('thronged/heartbeat')
const { metrics } = require('thronged/metrics')
const { reload } = require('thronged/reload')
const { watch } = require('thronged/watch')

throng({
  count: 2,
  grace: '10s',
  logLevel: 'info',
  plugins: [
    reload({ check: '/', settle: 0 }),
    heartbeat({ timeout: '3s' }),
    guard({ replace: false }),
    metrics({ port: process.env.METRICS_PORT }),
    watch({ paths: 'watched' }),
  ],
  worker() {
    require('node:http').createServer((request, response) => {
      if (request.url === '/throw') throw new Error('a bug')
      if (request.url === '/spin') for (;;) process.hrtime()
      request.resume().on('end', () => response.end(JSON.stringify({ pid: process.pid })))
    }).listen(process.env.PORT, '127.0.0.1')
  },
})`

/** Each writes `out`, and resolves to its warnings. */
const BUNDLERS = {
  async esbuild(entry, outfile) {
    const options = { bundle: true, platform: 'node', minify: true, keepNames: true, logLevel: 'silent' }
    return (await require('esbuild').build({ entryPoints: [entry], outfile, ...options })).warnings
  },
  async webpack(entry, out) {
    const output = { path: join(out, '..'), filename: 'index.js' }
    const { compilation } = await promisify(require('webpack'))({ entry, output, target: 'node', mode: 'production' })
    return [...compilation.errors, ...compilation.warnings].map(String)
  },
  async ncc(entry, out) {
    const { code, assets } = await require('@vercel/ncc')(entry, { cache: false, quiet: true })
    fs.writeFileSync(out, code)
    return Object.keys(assets)
  },
  async rollup(input, file) {
    const plugins = [
      require('@rollup/plugin-node-resolve').nodeResolve(),
      require('@rollup/plugin-commonjs')({ ignoreTryCatch: false }),
    ]
    const bundle = await require('rollup').rollup({ input, plugins, onwarn() {} })
    await bundle.write({ file, format: 'cjs', inlineDynamicImports: true })
    return []
  },
}

for (const [name, bundle] of Object.entries(BUNDLERS)) {
  test(`bundled by ${name}, the core and its plugins work whole`, async (t) => {
    const [source, dir] = [folder(t, { 'index.js': APP }), folder(t, { 'watched/file': '' })]
    fs.rmSync(join(dir, 'node_modules'), { recursive: true })
    assert.deepEqual(await bundle(join(source, 'index.js'), join(dir, 'index.js')), [])
    assert.ok(!fs.readFileSync(join(dir, 'index.js'), 'utf8').includes(`"${ROOT}`))
    const env = { PORT: await freePort(), METRICS_PORT: await freePort(), NODE_PATH: '' }
    const app = Object.assign(run(t, [process.execPath, 'index.js'], { dir, env }), { port: env.PORT })
    await app.line('is ready', 2)

    const clients = load(t, app.port, { slow: 0 })
    assert.equal((await app.get('/throw')).status, 500)
    app.signal('SIGUSR2')
    await app.line('reloaded')
    app.write('watched/file', 'changed')
    await app.line('reloaded', 2)
    assert.deepEqual(await clients.stop(), [])

    app.get('/spin').catch(() => {})
    await app.line('hangs here')
    await app.line('it was silent for')
    assert.match((await request({ port: env.METRICS_PORT, path: '/metrics' })).text, /thronged_requests_total/)
    await app.line('is ready', 7)
    assert.equal(await app.stop(), 0)
  })
}

test("a bundle's own dotenv gives successors the values of a changed .env", async (t) => {
  const [dotenv, expand] = ['dotenv', 'dotenv-expand'].map((name) => JSON.stringify(require.resolve(name)))
  const app = `require(${expand}).expand(require(${dotenv}).config({ quiet: true }))
    const plugins = [require('thronged/reload').reload({ settle: 0 })]
    require('thronged')({ count: 1, plugins, worker() {
      require('node:http').createServer().listen(0, '127.0.0.1', () => console.log('url', process.env.URL))
    } })`
  const [source, dir] = [folder(t, { 'index.js': app }), folder(t, { '.env': 'DB=one\nURL=db://$DB' })]
  fs.rmSync(join(dir, 'node_modules'), { recursive: true })
  await BUNDLERS.esbuild(join(source, 'index.js'), join(dir, 'index.js'))
  const cluster = run(t, [process.execPath, 'index.js'], { dir, env: { NODE_PATH: '' } })
  assert.equal(await cluster.line('url'), 'url db://one')
  cluster.write('.env', 'DB=two\nURL=db://$DB')
  cluster.signal('SIGUSR2')
  assert.equal(await cluster.line('url', 2), 'url db://two')
  await cluster.line('assuming that it loads .env')
})
