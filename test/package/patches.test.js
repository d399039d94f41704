// Whatever thronged changes in a global, a built-in module or one of their prototypes is listed in docs/internals.md.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { test } = require('node:test')
const { freePort } = require('../support/client')
const { ROOT, launch } = require('../support/launch')
const { PLUGINS } = require('../traffic/scripted/plugins')

const rows = [...fs.readFileSync(join(ROOT, 'docs/internals.md'), 'utf8').matchAll(/^\|(.*?)\|.*?\|(.*?)\|/gm)]
const namesIn = (cell) => [...cell.matchAll(/`(.+?)`/g)].map(([, name]) => name)
const LISTED = rows.flatMap(([, what]) => namesIn(what))

/** Loaded before all else. At each call of `probe()`, and at the exit, it prints what has changed since. */
const probe = ({ say }) => {
  const modules = require('node:module').builtinModules.filter(
    (name) => !/^_|:|\/|^(sys|domain|punycode|wasi|repl)$/.test(name),
  )
  const owners = new Map([[globalThis, 'globalThis']])
  const add = (value, name) => Object(value) === value && !owners.has(value) && owners.set(value, name)
  // Reading each once loads what Node loads on first use.
  const membersOf = (owner) => Object.getOwnPropertyNames(owner).map((key) => [key, owner[key]])
  process.noDeprecation = true
  for (const name of modules) add(require(name), name)
  for (const [owner, name] of [...owners]) {
    for (const [key, value] of membersOf(owner).filter(([key]) => /^[A-Z]|^promises$/.test(key))) {
      const path = owner === globalThis ? key : `${name}.${key}`
      add(value, path)
      add(value?.prototype, `${path}.prototype`)
    }
  }
  // A number or a text is state. A patch is a function, an accessor or a new symbol.
  const patchOf = (owner, key) => {
    const { value, get, set } = Object.getOwnPropertyDescriptor(owner, key) ?? {}
    return get ?? set ?? (typeof value === 'function' || owner === globalThis ? value : undefined)
  }
  const before = [...owners].map(([owner, name]) => ({
    owner,
    name,
    known: new Map(Reflect.ownKeys(owner).map((key) => [key, patchOf(owner, key)])),
  }))
  const report = () => {
    for (const { owner, name, known } of before) {
      for (const key of new Set([...known.keys(), ...Reflect.ownKeys(owner)]))
        if (!Object.is(patchOf(owner, key), known.get(key))) say('changed', key.description ?? `${name}.${key}`)
    }
  }
  process.on('exit', report).on('probe', report)
}

const server = ({ web }, { port }) => {
  process.emit('probe')
  const listening = web({ port, host: '127.0.0.1' })
  process.on('SIGTERM', () => listening.close())
}

/** Starts, serves and stops an app. Resolves to what has changed in any of its processes. */
async function changesUnder(t, index, args = []) {
  const files = { 'probe.js': probe, 'server.js': server, '.env': 'A=1' }
  const env = { NODE_OPTIONS: '--require ./probe.js', WEB_CONCURRENCY: 1 }
  const app = launch(t, index, { files, args, env, data: { port: await freePort(), plugins: PLUGINS } })
  await app.listening()
  assert.equal((await app.get()).status, 200)
  assert.equal(await app.stop(), 0)
  return [...new Set(app.matching(/^changed /).map((line) => line.slice('changed '.length)))]
}

const SETUPS = {
  'the one-liner': [({ throng }) => throng(() => require('./server'))],
  'every plugin': [
    ({ throng }, { plugins }) => {
      process.loadEnvFile()
      process.emit('probe')
      const made = Object.entries(plugins).map(([name, options]) => require(`thronged/${name}`)[name](options))
      throng({ worker: './server.js', plugins: made })
    },
  ],
  'the command': [`require(${JSON.stringify(join(ROOT, 'dist/cli/main.js'))})`, ['server.js']],
}

for (const [name, setup] of Object.entries(SETUPS)) {
  test(`${name} patches nothing that docs/internals.md does not list`, async (t) => {
    const [control, changed] = await Promise.all([changesUnder(t, "require('./server')"), changesUnder(t, ...setup)])
    assert.ok(changed.includes('cluster._getServer'), changed.join())
    assert.deepEqual(
      changed.filter((patch) => !control.includes(patch) && !LISTED.includes(patch)),
      [],
    )
  })
}

test('each file that the table of patches names exists', () => {
  const files = rows.flatMap(([, , where]) => namesIn(where))
  assert.ok(files.length > 10, files.join())
  assert.deepEqual(
    files.filter((file) => !fs.existsSync(join(ROOT, 'src', file))),
    [],
  )
})
