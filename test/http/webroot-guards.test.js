// What webroot must never serve or run, in each way that people write it.
const assert = require('node:assert/strict')
const { once } = require('node:events')
const { existsSync } = require('node:fs')
const { createServer } = require('node:http')
const { test } = require('node:test')
const { webroot } = require('../../dist/http/webroot')
const { HOST, freePort, request } = require('../support/client')
const { ROOT, cleanUp, folder, launch, run } = require('../support/launch')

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

test("no copy of a forbidden file is served or run, nor a page's with words before its name", async (t) => {
  const copies = [
    ...'config.json.bak config.json~ #config.json# config.json.txt config.bak CONFIG.JSON.1 config.old.json'.split(' '),
    ...'config_backup.json old-config.json gone.sql.gz assets/key.txt.orig db.old.js'.split(' '),
    ...['Copy of config.json', 'config (1).json', 'config - Copy.json', 'config copy 2.json', 'Copy of db.js'],
    ...['Copy of hello.js.txt', 'Kopie von hello.js.txt', 'Copy of hello.ts'],
  ]
  const others = 'config.css config.example.json app-config.json config.jsonl configure.zip db-admin.js'.split(' ')
  others.push('private.html', 'private-tour.zip', 'learn.sql.pdf', 'othello.js.txt', 'assets/key.png')
  enter(t, ['config.json', 'db.js', 'hello.js', 'private/a.txt', 'assets/key.txt', ...copies, ...others])
  const forbids = ['config.json', 'db.js', '*.sql', 'private', 'assets/key.txt']
  const get = await serve(t, { forbids, excludes: 'assets' })
  for (const name of [...copies, ...others])
    assert.deepEqual([name, (await get(`/${name}`)).status], [name, others.includes(name) ? 200 : 404])
})

test('a rule in quotes is refused, and one that is empty or matches nothing gets a warning', async (t) => {
  enter(t, ['lib/a.txt', 'draft-1.txt'])
  for (const forbids of ['"lib"', "'lib'", '“lib”', '"*.sql"'])
    assert.throws(() => webroot({ root: 'www', forbids }), /must be written without quotes/, forbids)
  const warnings = []
  require('../../dist/kit/log').createLog({ warn: (line) => warnings.push(line) }, 'warn')
  for (const forbids of ['lib', 'LIB/a.txt', 'draft-', '*.sql', [], undefined, 'libb', 'lib draft-'])
    await (await serve(t, { forbids }))('/')
  assert.deepEqual(
    warnings.map((line) => /is empty|'.*'/.exec(line)[0]),
    ['is empty', "'libb'", "'lib draft-'"],
  )
})

test('env files and diagnostics are hidden, under the command and in code', async (t) => {
  const hidden = ['prod.env', 'keys.txt', 'prod.env.bak', 'slot0-1.heapsnapshot', 'a.heapsnapshot.gz', 'a.cpuprofile']
  hidden.push('report.20260102.030405.1.0.001.json')
  const files = Object.fromEntries([...hidden, 'sky.env'].map((name) => [name, 'SECRET=1']))
  const port = await freePort()
  const flags = `--root . --env-file prod.env --env-file=./keys.txt -c 1 --host ${HOST} -p ${port}`.split(' ')
  const bin = `${ROOT}/${require('../../package.json').bin.thronged}`
  const command = run(t, [process.execPath, bin, ...flags], { dir: folder(t, files) })
  const main = ({ throng, web }) =>
    throng({
      count: 1,
      execArgv: ['--env-file=prod.env', '--env-file=keys.txt'],
      worker() {
        const site = require('thronged/webroot').webroot({ root: '.', static: true })
        web(undefined, require('node:http').createServer(site))
      },
    })
  const inCode = launch(t, main, { files })
  await Promise.all([command.line('reload with'), inCode.listening()])
  for (const app of [Object.assign(command, { port }), inCode])
    for (const name of Object.keys(files))
      assert.deepEqual([name, (await app.get(`/${name}`)).status], [name, hidden.includes(name) ? 404 : 200])
})
