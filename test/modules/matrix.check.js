// One app, from the packed tarball, in each kind of source and each form of worker, and under each package manager.
// Plain `node` is the control.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { join } = require('node:path')
const { after, describe, test } = require('node:test')
const { freePort } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')
const { installNode } = require('../support/nodes')
const { YARN_4, build, installReleases, pack } = require('./releases')

const TSX = ['--import', require.resolve('tsx')]
const COMMAND_FLAGS = ['--workers=1', '--log-level=info']
const FORMS = ['function', 'import', 'path', 'url', 'command']

const scratch = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'thronged-modules-')))
after(() => fs.rmSync(scratch, { recursive: true, force: true }))

/** Makes a function that does its work at the first call only. */
function shared(work) {
  let result
  return () => {
    result ??= work()
    return result
  }
}

const packed = shared(() => pack(scratch))
const npmReleases = shared(async () => {
  const releases = await installReleases('npm', await packed())
  for (const release of releases) await build(release)
  return releases
})
const strippingNode = shared(async () =>
  process.features.typescript ? process.execPath : join(await installNode('24'), 'node'),
)

/** Runs the command that `commandIn` makes, in a symlink to `release`. Resolves once the app listens. */
async function start(t, release, commandIn, { hasPwd = false } = {}) {
  const [dir, port] = [folder(t), await freePort()]
  const link = join(dir, 'current')
  fs.rmSync(join(dir, 'node_modules'), { recursive: true })
  fs.symlinkSync(release, link)
  const env = { PORT: port, NODE_PATH: '', HOME: dir, ...(hasPwd && { PWD: link }) }
  const app = Object.assign(run(t, commandIn(link), { dir, cwd: link, env }), { port, link })
  await app.line('listens')
  return app
}

/** What the app says of itself in each release, where no launcher runs it. */
async function controls(t, releases, commandIn) {
  const facts = []
  for (const release of releases) facts.push((await (await start(t, release, commandIn)).get()).json.facts)
  assert.deepEqual(
    facts.map(({ word, loads }) => `${word} ${loads}`),
    ['one 1', 'two 1'],
  )
  return facts
}

/** Where the worker is a function, the entry file stays the main module. */
async function assertServes(app, control, form) {
  const { facts } = (await app.get()).json
  const ignored = ['function', 'import'].includes(form) && { isMain: undefined }
  assert.deepEqual({ ...facts, ...ignored }, { ...control, ...ignored })
}

async function reloadTo(app, release) {
  const outcome = /^thronged: reload(ed| abandoned| refused)/
  const next = app.matching(outcome).length + 1
  fs.rmSync(app.link)
  fs.symlinkSync(release, app.link)
  process.kill((await app.get()).json.master, 'SIGUSR2')
  assert.match(await app.line(outcome, next), /reloaded/)
  await app.line('hook', next)
}

async function assertStopsWell(app) {
  const { master } = (await app.get()).json
  const reply = app.get('/held')
  await app.line('held')
  process.kill(master, 'SIGTERM')
  assert.deepEqual([(await reply).status, await app.exitCode], [200, 0])
  assert.deepEqual(app.matching(/^(answered 200|hook)$/).slice(-2), ['answered 200', 'hook'])
  assert.doesNotMatch(app.stderr, /Error|lacks|could be/)
}

const SOURCES = {
  "TypeScript, with Node's type stripping": { source: 'typed', extension: 'ts', getNode: strippingNode },
  CommonJS: { source: 'common' },
  'ES modules': { source: 'es' },
  'TypeScript, under tsx': { source: 'typed', extension: 'ts', flags: TSX },
  'TypeScript, built by tsc': { source: 'built' },
}

/** How each starts Node and the command. */
const WITH_NODE_MODULES = { node: [process.execPath], command: (root) => [join(root, 'node_modules/.bin/thronged')] }
const MANAGERS = {
  pnpm: WITH_NODE_MODULES,
  'Yarn 1': WITH_NODE_MODULES,
  'Yarn 4': { node: [...YARN_4, 'node'], command: () => [...YARN_4, 'thronged'] },
}

describe('starts, serves, reloads through a symlink with dotenv, and stops', { concurrency: 3 }, () => {
  for (const [name, { source, extension = 'js', flags = [], getNode }] of Object.entries(SOURCES)) {
    test(`npm: ${name}`, async (t) => {
      const [releases, node = process.execPath] = await Promise.all([npmReleases(), getNode?.()])
      const [server, index] = ['server', 'index'].map((file) => `${source}/${file}.${extension}`)
      const expected = await controls(t, releases, () => [node, ...flags, server])
      for (const form of FORMS) {
        await t.test(form, async (t) => {
          const command = ['node_modules/.bin/thronged', ...flags, server, ...COMMAND_FLAGS]
          const args = form === 'command' ? command : [...flags, index, form]
          const app = await start(t, releases[0], () => [node, ...args], { hasPwd: true })
          await assertServes(app, expected[0], form)
          await reloadTo(app, releases[1])
          await assertServes(app, expected[1], form)
          await assertStopsWell(app)
        })
      }
    })
  }

  for (const [manager, { node, command }] of Object.entries(MANAGERS)) {
    test(`${manager}: CommonJS and ES modules, also once the first release is deleted`, async (t) => {
      const releases = await installReleases(manager, await packed())
      if (manager === 'pnpm') {
        const script = fs.readFileSync(join(releases[0], 'node_modules/.bin/thronged'), 'utf8')
        assert.match(script, /exec node .*\.pnpm.*send@1\.2\.0/)
      }
      const apps = []
      for (const source of ['common', 'es']) {
        // The symlink shows either in PWD, which Yarn 4 overwrites, or in full paths.
        const hasPwd = source === 'common' && manager !== 'Yarn 4'
        const root = (link) => (hasPwd ? '.' : link)
        const path = (link, file) => join(root(link), source, file)
        const expected = await controls(t, releases, (link) => [...node, path(link, 'server.js')])
        for (const commandIn of [
          (link) => [...node, path(link, 'index.js'), 'path'],
          (link) => [...command(root(link)), path(link, 'server.js'), ...COMMAND_FLAGS],
        ]) {
          const app = await start(t, releases[0], commandIn, { hasPwd })
          await assertServes(app, expected[0])
          await reloadTo(app, releases[1])
          await assertServes(app, expected[1])
          apps.push([app, expected[1]])
        }
      }
      fs.rmSync(releases[0], { recursive: true })
      for (const [app, control] of apps) {
        await reloadTo(app, releases[1])
        await assertServes(app, control)
        await assertStopsWell(app)
      }
    })
  }
})

test('examples/typescript runs with no build, under Node itself and under tsx', async (t) => {
  for (const command of [[await strippingNode()], [process.execPath, require.resolve('tsx/cli')]]) {
    const env = { PORT: await freePort(), WEB_CONCURRENCY: 1 }
    const app = run(t, [...command, 'index.mts'], { cwd: join(ROOT, 'examples/typescript'), env })
    await app.line('listening on port')
    assert.equal((await app.get('/', { port: env.PORT })).text, 'Hello from slot 0\n')
    app.signalAll('SIGTERM')
    await app.line('slot 0 has answered its last request')
  }
})
