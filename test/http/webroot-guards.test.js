// What webroot must never serve or run, in each way that people write it.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { existsSync } = require('node:fs')
const { createServer } = require('node:http')
const { test } = require('node:test')
const { webroot } = require('../../dist/http/webroot')
const { HOST, request } = require('../support/client')
const { cleanUp, folder } = require('../support/launch')

const PAGE = "module.exports = (_, response) => response.end('ran')"

function enter(t, names) {
  const before = process.cwd()
  process.chdir(folder(t, Object.fromEntries(names.map((name) => [`www/${name}`, PAGE]))))
  cleanUp(t, () => process.chdir(before))
}

async function serve(t, options) {
  const server = createServer(webroot({ root: 'www', static: true, ...options })).listen(0, HOST)
  await once(server, 'listening')
  cleanUp(t, () => server.close())
  return (path) => request({ port: server.address().port, path: path.replace(/[ #]/g, encodeURIComponent) })
}

test("no copy of a page's source is served, but its assets are", async (t) => {
  const copies =
    `page.js.backup page.js.1 page.ts page.tsx page.jsx page.js~ #page.js# page.js.rej page.js.txt page.js_old
    page.bak page.orig page.js.gz page.JS.BAK page.js.~2~ page.patch page~ page.d.ts page_old.bak page.jsbak gone.js.old`.split(
      /\s+/,
    )
  const assets = [
    'page.css',
    'page.html',
    'page.json',
    'page.png',
    'video.ts',
    'node.js.pdf',
    'pages.zip',
    'data.jsonl',
  ]
  enter(t, ['page.js', ...copies, ...assets])
  const get = await serve(t)
  for (const name of [...copies, ...assets]) {
    const { status } = await get(`/${name}`)
    assert.deepEqual([name, status], [name, assets.includes(name) ? 200 : 404])
  }
})

test('an extension in forbids holds beside a hidden file of that name', async (t) => {
  enter(t, ['.env', 'prod.env'])
  const get = await serve(t, { forbids: ['.env'] })
  assert.equal((await get('/prod.env')).status, 403)
})

test('forbids holds however it is written', async (t) => {
  enter(t, ['private/a.txt', 'db/dump.SQL', 'my files/a.txt', 'open.txt'])
  const ways = {
    '/private/a.txt': [
      'private',
      './private/',
      '/private',
      'www/private',
      './www/private/',
      `${process.cwd()}/www/private`,
      'private/*',
      'private/**',
      'www/private/*.txt',
      'private\\a.txt',
      ' Private\r',
      '**/private',
    ],
    '/db/dump.SQL': ['*.sql', '**/*.sql', '.sql', 'db/*.sql', 'dump.*', '/*.sql'],
    '/my files/a.txt': ['my files', 'my%20files'],
  }
  for (const [path, rules] of Object.entries(ways)) {
    for (const rule of rules) {
      const get = await serve(t, { forbids: [rule] })
      assert.deepEqual([rule, (await get(path)).status, (await get('/open.txt')).status], [rule, 403, 200])
    }
  }
  for (const rule of [
    '*.{sql,bak}',
    'private,db',
    '!open.txt',
    '^private',
    '../other',
    'https://site/private',
    /sql/,
  ]) {
    assert.throws(() => webroot({ root: 'www', forbids: [rule] }), /each of webroot forbids must be/, String(rule))
  }
})

test('excludes holds however it is written', async (t) => {
  enter(t, ['assets/a.client.js', 'page.js'])
  for (const rule of ['assets', 'www/assets', '/assets/', 'assets/*.js', '*.client.js']) {
    const get = await serve(t, { excludes: rule })
    assert.deepEqual([rule, (await get('/assets/a.client.js')).text, (await get('/page.js')).text], [rule, PAGE, 'ran'])
  }
  // Where the file system ignores letter case, as a Mac's does, this rule names the folder.
  if (existsSync('www/Assets')) {
    const get = await serve(t, { excludes: 'Assets' })
    assert.equal((await get('/assets/a.client.js')).text, PAGE)
  } else assert.throws(() => webroot({ root: 'www', excludes: 'Assets' }), /letter case/)
})

test('a folder with an index.html gets its slash, and .well-known is served', async (t) => {
  enter(t, ['docs/index.html', '.well-known/security.txt', '.well-known/.secret', 'docs/.well-known/a.txt'])
  const get = await serve(t)
  const { status, headers } = await get('/docs?a=1')
  assert.deepEqual([status, headers.location], [301, '/docs/?a=1'])
  assert.equal((await get('//docs')).headers.location, '/docs/')
  const paths = [
    '/docs/',
    '/.well-known/security.txt',
    '/.well-known/.secret',
    '/docs/.well-known/a.txt',
    '/.well-known/../../www',
  ]
  assert.deepEqual(await Promise.all(paths.map(async (path) => (await get(path)).status)), [200, 200, 404, 404, 404])
})
