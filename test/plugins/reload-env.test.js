// After a reload, a worker has the variables that it has after a cold start with the same files.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { folder, run } = require('../support/launch')
const { needs } = require('../support/needs')

/** `top` runs at the top of the entry file, and `master` as the master's function. Workers print each `V_` variable. */
const entry = ({ top = '', master = '', options = {} }) => `
  const { isPrimary } = require('node:cluster')
  ${top}
  const early = process.env.V_EARLY
  const reload = require('thronged/reload').reload({ settle: 0, ...${JSON.stringify(options)} })
  require('thronged')({
    count: 1,
    plugins: [reload],
    master() {
      ${master}
      process.on('SIGWINCH', () => reload.now().then(() => console.log('done'), (error) => console.log('done', error)))
    },
    worker() {
      const own = Object.entries(process.env).filter(([name]) => name.startsWith('V_'))
      console.log('env', JSON.stringify({ early, ...Object.fromEntries(own) }))
      require('node:http').createServer().listen(0, '127.0.0.1')
    },
  })`

/** Has /proc, and perhaps `ps` too, tell nothing. */
const hide = (ps) => `const fs = require('node:fs'), { readFileSync } = fs
  fs.readFileSync = (path, ...rest) => readFileSync(String(path).startsWith('/proc/') ? '/nowhere' : path, ...rest)
  ${ps ? "require('node:child_process').execFileSync = () => ''" : ''}`

const DOTENV = "require('dotenv').config({ quiet: true })"
const latin1 = (text) => Buffer.from(text, 'latin1')

/** Each file is given before and after the deploy. `expected` shows that the control itself loaded them. */
const CASES = {
  'dotenv, with values that Node parses otherwise': {
    top: DOTENV,
    files: {
      '.env': [
        latin1('V_JSON={"a": "b"}\nV_QUOTES="say "one""\nV_BYTE=caf\xe9 1\nV_GONE=1 # note\nV_KEY="a\nb"'),
        latin1('V_JSON={"a": "c"}\nV_QUOTES="say "two""\nV_BYTE=caf\xe9 2\nV_NEW=2\nV_KEY="a\nc"'),
      ],
    },
    expected: { V_JSON: '{"a": "c"}', V_GONE: undefined },
  },
  'dotenv, with a file of any name': {
    top: "require('dotenv').config({ path: 'config/live', quiet: true })",
    files: { 'config/live': ['V_EARLY=1', 'V_EARLY=2'], '.env': ['V_EARLY=1\nV_STRAY=1', 'V_EARLY=3\nV_STRAY=1'] },
    expected: { early: '2', V_STRAY: undefined },
  },
  'dotenv, by --require': {
    flags: ['-r', 'dotenv/config'],
    files: { '.env': ['V_A=1', 'V_A=2'] },
    expected: { V_A: '2' },
  },
  'dotenv, by NODE_OPTIONS': {
    env: { NODE_OPTIONS: '-r dotenv/config', DOTENV_CONFIG_PATH: '.env.production' },
    top: 'process.env.V_OPTIONS = process.env.NODE_OPTIONS',
    files: { '.env.production': ['V_A=1\nV_B=1', 'V_A=2'] },
    expected: { V_A: '2', V_B: undefined, V_OPTIONS: '-r dotenv/config' },
  },
  'dotenv-expand': {
    top: `require('dotenv-expand').expand(${DOTENV})`,
    files: { '.env': ['V_HOST=one\nV_URL=db://$V_HOST', 'V_HOST=two\nV_URL=db://$V_HOST'] },
    expected: { V_URL: 'db://two' },
  },
  'dotenv-flow': {
    top: "require('dotenv-flow').config({ node_env: 'production' })",
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2\nV_B=2'], '.env.production': ['V_A=3', 'V_B=4'] },
    expected: { V_A: '2', V_B: '4' },
  },
  'process.loadEnvFile': {
    top: 'process.loadEnvFile()',
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2'] },
    expected: { V_A: '2' },
  },
  'a .env that nothing loads': {
    top: "process.env.V_POOL ??= '5'",
    files: { '.env': ['V_POOL=5', 'V_POOL=9\nV_SKIP_LOGIN=1'] },
    expected: { V_POOL: '5', V_SKIP_LOGIN: undefined },
  },
  'dotenv in the master alone': {
    top: `if (isPrimary) ${DOTENV}`,
    files: { '.env': ['V_EARLY=1', 'V_EARLY=2'] },
    expected: { early: '2' },
  },
  'dotenv in the master alone, with values that Node parses otherwise': {
    top: `if (isPrimary) ${DOTENV}`,
    files: { '.env': ['V_QUOTES="say "one""\nV_GONE=1', latin1('V_QUOTES="say "two""\nV_BYTE=caf\xe9')] },
    expected: { V_QUOTES: 'say "two"', V_GONE: undefined },
  },
  'dotenv where no preload can be used, as under --permission': {
    top: `${DOTENV}; if (isPrimary) process.permission = {}`,
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2'] },
    expected: { V_A: '2', V_B: undefined },
  },
  'what the master sets over the file': {
    top: `${DOTENV}; if (isPrimary) process.env.V_EARLY = 'top'`,
    master: "process.env.V_B = 'vault'",
    files: { '.env': ['V_A=1\nV_EARLY=file\nV_B=$V_A', 'V_A=2\nV_EARLY=file\nV_B=$V_A'] },
    expected: { V_A: '2', early: 'top', V_B: 'vault' },
  },
  'dotenv, and .env named in env too': {
    top: DOTENV,
    options: { env: '.env' },
    files: { '.env': ['V_A=1\nV_QUOTES="say "one""', 'V_A=2\nV_QUOTES="say "two""'] },
    expected: { V_A: '2', V_QUOTES: 'say "two"' },
  },
  'a file named in env wins over .env': {
    top: DOTENV,
    options: { env: 'named' },
    files: { '.env': ['V_A=1\nV_B=1', 'V_A=2\nV_B=2'], named: ['V_A=3', 'V_A=4'] },
    expected: { V_A: '4', V_B: '2' },
  },
}
for (const [name, top] of Object.entries({ '/proc': '', ps: hide(false), neither: hide(true) })) {
  CASES[`a real variable that the file repeats, known from ${name}`] = {
    skip: name === '/proc' && needs('proc'),
    top: `${top}\n${DOTENV}`,
    env: { V_REAL: 'real' },
    files: { '.env': ['V_A=1\nV_REAL=real', 'V_A=2\nV_REAL=file'] },
    expected: { V_A: '2', V_REAL: 'real' },
  }
}

function start(t, { files, flags = [], env, ...parts }) {
  const dir = folder(t, { 'index.js': entry(parts), 'config/.keep': '' })
  const deploy = (version) => {
    for (const [name, versions] of Object.entries(files)) fs.writeFileSync(join(dir, name), versions[version])
  }
  const launch = () => run(t, [process.execPath, ...flags, 'index.js'], { dir, env })
  deploy(0)
  return { deploy, launch }
}

async function reloaded(app) {
  app.signal('SIGWINCH')
  assert.equal(await app.line(/^done/), 'done')
  return app.json('env', 2)
}

for (const [name, { expected, skip, ...setup }] of Object.entries(CASES)) {
  test(`as after a cold start: ${name}`, { skip }, async (t) => {
    const { deploy, launch } = start(t, setup)
    const app = launch()
    await app.json('env')
    deploy(1)
    const [warm, cold] = await Promise.all([reloaded(app), launch().json('env')])
    assert.deepEqual(warm, cold)
    assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, cold[key]])), expected)
  })
}

test('a secret that the master made up, and a file that it alone loaded, still reach new workers', async (t) => {
  const top = `${DOTENV}; process.env.V_SECRET ||= String(Math.random()); if (isPrimary) process.loadEnvFile('.env.master')`
  const files = { '.env': ['V_A=1\nV_SECRET=', 'V_A=2\nV_SECRET='], '.env.master': ['V_EARLY=1', 'V_EARLY=1'] }
  const { deploy, launch } = start(t, { top, files })
  const app = launch()
  const { V_SECRET } = await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_A: '2', V_SECRET, V_EARLY: '1', early: '1' })
})

test('a changed .env that the master alone has read, by its own means, gets a warning', async (t) => {
  const { deploy, launch } = start(t, {
    top: 'if (isPrimary) process.loadEnvFile()',
    files: { '.env': ['V_A=1', 'V_A=2'] },
  })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_A: '1' })
  await app.line('.env has changed, but workers do not load it')
})

test('where .env is read again though no worker was seen to load it, the log says what was assumed', async (t) => {
  const { deploy, launch } = start(t, { top: `if (isPrimary) ${DOTENV}`, files: { '.env': ['V_A=1', 'V_A=2'] } })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_A: '2' })
  assert.match(await app.line('assuming that the app loads .env'), /set reload\(\{ env: '\.env' \}\)$/)
})

test("the app's worker finds fs, its flags and its environment as they were", async (t) => {
  const main = ({ throng, say }) => {
    process.loadEnvFile()
    const worker = () => {
      const ours = Object.keys(process.env).filter((name) => /^THRONGED_(LIST|ERRORS)/.test(name))
      say(
        'found',
        JSON.stringify([require('node:util').types.isProxy(require('node:fs').readFileSync), process.execArgv, ours]),
      )
    }
    throng({ count: 1, worker, plugins: [require('thronged/reload').reload()] })
  }
  const app = run(t, [process.execPath, 'index.js'], { dir: folder(t, { 'index.js': main, '.env': 'A=1' }) })
  assert.deepEqual(await app.json('found'), [false, [], []])
})
