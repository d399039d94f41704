// A reload with the env loaders of Next.js and NestJS. A cold start is the control.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { reloaded, start } = require('../support/env-app')

const load = (name) => `require(${JSON.stringify(require.resolve(name))})`
const DOTENV = `${load('dotenv')}.config({ quiet: true })`
const NEXT = `${load('@next/env')}.loadEnvConfig(process.cwd())`
const nest = (options) =>
  `${load('@nestjs/config')}.ConfigModule.forRoot({ envFilePath: '.env.production', ${options} })`

const files = { '.env.production': ['V_DB=1\nV_GONE=1', 'V_DB=2\nV_NEW=2'], '.env': ['V_A=1', 'V_A=1'] }

const LOADERS = {
  '@next/env': NEXT,
  '@next/env below dotenv': `${DOTENV}; ${NEXT}`,
  '@next/env above a check of the variables': `${NEXT}; if (!process.env.V_DB) throw new Error('no database')`,
  '@nestjs/config with validate': nest('validate: (c) => c'),
  '@nestjs/config with a slow validate': nest('validate: (c) => new Promise((done) => setImmediate(done, c))'),
}

for (const [name, top] of Object.entries(LOADERS)) {
  test(`${name}: no variable is lost, and a warning names the changed file`, async (t) => {
    const { deploy, launch } = start(t, { top, files })
    const app = launch()
    await app.json('env')
    const before = await reloaded(app)
    assert.equal(before.V_DB, '1')
    assert.equal(before.V_A, name.includes('next') ? '1' : undefined)
    assert.deepEqual(app.matching('the new code serves'), [])
    deploy(1)
    const { V_NEW: _, ...after } = await reloaded(app, 2)
    assert.deepEqual(after, before)
    assert.match(
      await app.line('the new code serves'),
      /but \.env\.production has changed.*V_DB.*add '\.env\.production' to reload\({ env }\)/,
    )
  })

  test(`${name}: with that file named in env, workers have what a cold start gives`, async (t) => {
    const { deploy, launch } = start(t, { top, files, options: { env: '.env.production' } })
    const app = launch()
    await app.json('env')
    deploy(1)
    const [warm, cold] = await Promise.all([reloaded(app), launch().json('env')])
    assert.deepEqual(warm, cold)
    assert.deepEqual([cold.V_DB, cold.V_NEW, cold.V_GONE], ['2', '2', undefined])
    assert.deepEqual(app.matching('the new code serves'), [])
  })
}

test('@nestjs/config with no validate: workers have what a cold start gives', async (t) => {
  const { deploy, launch } = start(t, { top: nest(''), files })
  const app = launch()
  await app.json('env')
  deploy(1)
  assert.deepEqual(await reloaded(app), { V_DB: '2', V_NEW: '2' })
})

test('@next/env: a warning names a file that is new, and one whose value is expanded from a named file', async (t) => {
  const files = {
    '.env': ['V_HOST=one', 'V_HOST=one', 'V_HOST=two'],
    '.env.production': ['V_URL=db://$V_HOST'],
    '.env.local': [undefined, 'V_NEW=1'],
  }
  const { deploy, launch } = start(t, { top: `${DOTENV}; ${NEXT}`, files, options: { env: '.env' } })
  const app = launch()
  await app.json('env')
  deploy(1)
  await reloaded(app)
  assert.match(
    await app.line('the new code serves'),
    /but workers do not load \.env\.local before throng\(\), and start without V_NEW; .*add '\.env\.local'/,
  )
  deploy(2)
  assert.deepEqual(await reloaded(app, 2), { V_HOST: 'two', V_URL: 'db://one' })
  assert.match(
    await app.line('the new code serves', 2),
    /\.env has changed, and workers keep the master's value of V_URL/,
  )
})
