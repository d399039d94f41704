const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { launch, until } = require('../support/launch')
const { load } = require('../support/load')
const { fc, holds } = require('../support/property')

const page = (text) => `module.exports = (request, response) => response.end('${text}') // SOURCE`

const SITE = {
  'outside.js': page('SECRET'),
  'outside.txt': 'SECRET',
  'www-other/a.txt': 'SECRET',
  'www/index.js': page('home'),
  'www/hello.js': page('hello'),
  'www/hello.js.bak': page('hello'),
  'www/LOUD.JS': page('loud'),
  'www/module.mjs': "await 0; export default async (request, response) => response.end('module') // SOURCE",
  'www/docs/index.js': page('docs'),
  'www/plain/index.html': '<p>plain',
  'www/café menu.js': page('menu'),
  'www/50% ñ #1.txt': 'odd name',
  'www/throws.js': "module.exports = async () => { throw new Error('<b>SECRET') }",
  'www/broken.js': 'const = SOURCE',
  'www/helper.js': "exports.key = 'SOURCE'",
  'www/assets/app.js': "throw new Error('ran on the server')",
  'www/assets-admin.js': page('admin'),
  'www/digits.txt': '0123456789',
  'www/private/key.txt': 'SECRET',
  'www/private/index.js': page('SECRET'),
  'www/privateer.txt': 'public',
  'www/draft-1.js': page('SECRET'),
  'www/notes.txt': 'SECRET',
  'www/.env': 'SECRET',
  'www/.git/config': 'SECRET',
  'www/node_modules/a/index.js': page('SECRET'),
}

const LINKS = {
  'www/out.txt': '../outside.txt',
  'www/out.js': '../outside.js',
  'www/up': '..',
  'www/key.txt': 'private/key.txt',
  'www/env.txt': '.env',
  'www/source.txt': 'hello.js',
  'www/assets/source.js': '../hello.js',
  'www/alias.js': 'hello.js',
}

const site = ({ throng, web }, { next, watch, ...options }) =>
  throng({
    count: watch ? 2 : 1,
    plugins: watch ? [require('thronged/watch').watch({ delay: 20 })] : [],
    worker() {
      const forbids = ['private', 'draft-', `${__dirname}/www/notes.txt`]
      const handler = require('thronged/webroot').webroot({ root: 'www', forbids, excludes: ['assets'], ...options })
      const route = (request, response) => {
        if (request.url !== '/heap') return handler(request, response, next && (() => response.end('next')))
        globalThis.gc()
        response.end(JSON.stringify(process.memoryUsage()))
      }
      web(undefined, require('node:http').createServer(route))
    },
    execArgv: ['--expose-gc'],
  })

async function start(t, data, files = SITE) {
  const app = launch(t, site, { data, files })
  if (files === SITE) for (const [link, target] of Object.entries(LINKS)) fs.symlinkSync(target, join(app.dir, link))
  await app.listening()
  return app
}

async function assertAnswers(app, table) {
  for (const [path, expected] of Object.entries(table)) {
    const { status, text } = await app.get(path)
    assert.deepEqual([path, status === 200 ? text : status], [path, expected])
    assert.doesNotMatch(text, /SECRET|SOURCE|<b>|\n\s+at /)
  }
}

test('pages run, and what is not a page does not', async (t) => {
  const app = await start(t, {})
  await assertAnswers(app, {
    '/': 'home',
    '/hello.js?x=/../1': 'hello',
    '/alias.js': 'hello',
    '/LOUD.JS': 'loud',
    '/module.mjs': 'module',
    '/docs': 'docs',
    '/docs/': 'docs',
    '/caf%C3%A9%20menu.js': 'menu',
    '/cafe%CC%81%20menu.js': 'menu',
    '/assets-admin.js': 'admin',
    '/throws.js': 500,
    '/broken.js': 500,
    '/helper.js': 404,
    '/assets/app.js': 404,
    '/digits.txt': 404,
    '/%3Cb%3E': 404,
    '/%': 400,
    '/hello.js%00.txt': 400,
  })
  await app.line('the page /throws.js failed')
  await app.line('the page /broken.js failed')
})

test('an unknown path calls next, and a forbidden one does not', async (t) => {
  await assertAnswers(await start(t, { next: true }), { '/unknown': 'next', '/private/key.txt': 403 })
})

test('forbidden, hidden and outside files are never read or run', async (t) => {
  const app = await start(t, { static: true })
  const forbidden = [
    '/private',
    '/private/key.txt',
    '/PRIVATE/key.txt',
    '//private//none',
    '/%70rivate/',
    '/draft-1.js',
  ]
  const hidden = ['/.env', '/.git/config', '/node_modules/a/', '/NODE_MODULES/a/', '/env.txt', '/hello.js.bak']
  const outside = [
    '/../outside.txt',
    '/%2e%2e%2foutside.js',
    '/../www-other/a.txt',
    '/out.txt',
    '/out.js',
    '/up/outside.txt',
  ]
  const sources = ['/source.txt', '/assets/source.js', '/assets/../hello.js']
  // Where the file system ignores letter case, as a Mac's does, this is the page itself.
  const inCapitals = fs.existsSync(join(app.dir, 'www/HELLO.JS')) ? 'hello' : 404
  await assertAnswers(app, {
    ...Object.fromEntries([...forbidden, '/notes.txt', '/key.txt'].map((path) => [path, 403])),
    ...Object.fromEntries([...hidden, ...outside, ...sources].map((path) => [path, 404])),
    '/privateer.txt': 'public',
    '/HELLO.JS': inCapitals,
  })
  const names = [...Object.keys(SITE), ...Object.keys(LINKS)].flatMap((file) => file.split('/')).map(encodeURIComponent)
  const part = fc.constantFrom(...names, '..', '.', '', '%2e%2e', '%252e%252e', 'up', 'www', 'assets', 'PRIVATE')
  await holds(fc.array(fc.tuple(fc.constantFrom('/', '/', '%2f', '%5c'), part), { maxLength: 4 }), async (parts) => {
    assert.doesNotMatch((await app.get(`/${parts.flat().join('')}`)).text, /SECRET|SOURCE/)
  })
})

test('the entry file is never a page', async (t) => {
  const app = launch(
    t,
    "require('thronged')({ count: 1, worker: './server.js' }); module.exports = (_, r) => r.end('SECRET')",
    {
      files: {
        'server.js': ({ web }) => {
          module.exports = (_request, response) => response.end('SECRET')
          web(
            undefined,
            require('node:http').createServer(require('thronged/webroot').webroot({ root: '.', static: true })),
          )
        },
      },
    },
  )
  await app.listening()
  await assertAnswers(app, { '/': 404, '/index.js': 404, '/server.js': 404 })
})

for (const cache of [false, true]) {
  test(`static files have types, ranges and ETags, with cache: ${cache}`, async (t) => {
    const app = await start(t, { static: true, cache })
    await assertAnswers(app, { '/plain/': '<p>plain', '/50%25%20%C3%B1%20%231.txt': 'odd name' })
    const script = await app.get('/assets/app.js')
    assert.deepEqual(
      [script.text, script.headers['content-type']],
      [SITE['www/assets/app.js'], 'text/javascript; charset=utf-8'],
    )
    const ask = (headers, method = 'GET') => app.get('/digits.txt', { headers, method })
    const { etag } = (await ask({})).headers
    assert.equal((await ask({ range: 'bytes=2-4' })).text, '234')
    assert.equal((await ask({ range: 'bytes=50-' })).status, 416)
    assert.equal((await ask({ 'if-none-match': etag })).status, 304)
    assert.equal((await ask({}, 'POST')).status, 405)

    // New bytes under the same size and time show whether the file is read again.
    const file = join(app.dir, 'www/digits.txt')
    for (const text of ['first text', 'other text']) {
      fs.writeFileSync(file, text)
      fs.utimesSync(file, 1000, 1000)
      assert.equal((await ask({})).text, cache ? 'first text' : text)
    }
  })
}

test('the cache keeps to its bound', async (t) => {
  const app = await start(t, { static: true, cache: '5KB' }, { 'www/a': '', 'www/b': '', 'www/c': '' })
  const serve = async (name, letter) => {
    app.write(`www/${name}`, letter.repeat(2000))
    fs.utimesSync(join(app.dir, 'www', name), 1000, 1000)
    return (await app.get(`/${name}`)).text[0]
  }
  for (const name of ['a', 'b', 'c']) await serve(name, '1')
  assert.deepEqual([await serve('c', '2'), await serve('b', '2'), await serve('a', '2')], ['1', '1', '2'])
})

test('unknown URLs leave nothing behind', async (t) => {
  const app = await start(t, { static: true, cache: true })
  const heapAfter = async (count) => {
    for (let sent = 0; sent < count; sent++) await app.get(`/${Math.random()}/${'x'.repeat(10_000)}`)
    return (await app.get('/heap')).json.heapUsed
  }
  const before = await heapAfter(200)
  // Keeping each URL would take 10 MB.
  assert.ok((await heapAfter(1000)) - before < 3e6)
})

test('with watch, edits to a page and its modules are served without one failed request', async (t) => {
  const text = (version) =>
    `const part = require('../part.js'); module.exports = (_, response) => response.end(JSON.stringify({ ...part(), page: ${version} }))`
  const part = (version) => `module.exports = () => ({ part: ${version} })`
  const app = await start(t, { watch: true }, { 'www/index.js': text(0), 'part.js': part(0) })
  const clients = load(t, app.port, { slow: 0 })
  for (const version of [1, 2]) {
    await clients.more()
    const file = join(app.dir, 'www/index.js')
    fs.renameSync(file, `${file}~`)
    app.write('www/index.js', text(version))
    await until(() => clients.last.page === version)
    app.write('part.js', part(version))
    await until(() => clients.last.part === version)
  }
  assert.deepEqual(await clients.stop(), [])
})

test('a cache with no static files gets a warning', async (t) => {
  const app = await start(t, { cache: true })
  await app.get()
  await app.line('webroot cache does nothing without static: true')
})
