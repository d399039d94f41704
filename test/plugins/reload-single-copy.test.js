// The recipes of docs/deploying.md for an app that must never run twice.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { freePort } = require('../support/client')
const { ctl } = require('../support/ctl')
const { ROOT, folder, run, until, write } = require('../support/launch')

const PAGE = fs.readFileSync(join(ROOT, 'docs/deploying.md'), 'utf8').split('## An app that must never run twice')[1]
/** With two of the plugins that the command has too. */
const LAUNCHER = /^```cjs\n(.*?)^```/ms
  .exec(PAGE)[1]
  .replace('plugins: [', "plugins: [require('thronged/guard').guard(), require('thronged/control').control(), ")
const FLAGS = /^thronged server.js (.*)/m.exec(PAGE)[1].split(' ')
const FORMS = {
  'the function': (current) => [join(current, 'index.js')],
  'the command': (current) => [join(ROOT, 'dist/cli/main.js'), join(current, 'server.js'), ...FLAGS],
}

/** Reads its list once, and saves all of it before each answer. `/held/…` is saved only once the worker is stopping. */
const server = ({ throng, web, say, sleep }, { isBroken }) => {
  const fs = require('node:fs')
  const self = throng.getSelf()
  const file = `${process.env.APP_DIR}/list.json`
  const list = JSON.parse(fs.readFileSync(file, 'utf8'))
  const stopping = require('node:events').once(self.signal, 'abort')
  const fail = () => {
    throw new Error('a bug')
  }
  if (isBroken) fail()
  process.on('SIGWINCH', fail).on('SIGURG', () => require('node:cluster').worker.disconnect())
  const save = async ({ url }, response) => {
    if (url === '/throw') fail()
    if (url.startsWith('/held')) {
      say('holding', url, process.pid)
      await stopping
      await sleep(100)
      // A second copy counts from its fork, however long it takes to start.
      const parents = require('node:child_process').execFileSync('ps', ['-A', '-o', 'ppid='], { encoding: 'utf8' })
      say('copies', url, parents.split('\n').filter((ppid) => Number(ppid) === process.ppid).length)
    }
    list.push(url)
    fs.writeFileSync(file, JSON.stringify(list))
    response.end()
  }
  web({ port: process.env.PORT, host: '127.0.0.1' }, require('node:http').createServer(save))
}

async function start(t, args, launcher = LAUNCHER) {
  const dir = folder(t, { 'list.json': '[]' })
  const current = join(dir, 'current')
  let releases = 0
  const deploy = (data = {}) => {
    const release = join(dir, `release-${++releases}`)
    write(release, 'index.js', launcher)
    write(release, 'server.js', server, data)
    fs.rmSync(current, { force: true })
    fs.symlinkSync(release, current)
  }
  deploy()
  const app = run(t, [process.execPath, ...args(current)], { dir, env: { PORT: await freePort(), WEB_CONCURRENCY: 2 } })
  await app.listening()
  const acknowledged = []
  const add = async (path) => {
    assert.equal((await app.get(path)).status, 200)
    acknowledged.push(path)
  }
  /** Ends a worker that holds a write, and then writes to the next. Resolves to how many workers there were meanwhile. */
  const copiesWhen = async (name, end) => {
    const held = add(`/held/${name}`)
    await end(Number((await app.line(`holding /held/${name} `)).split(' ')[2]))
    await held
    await add(`/after/${name}`)
    return Number((await app.line(`copies /held/${name} `)).split(' ')[2])
  }
  const exitCodeOf = async (...words) => (await ctl(t, dir, [...words, '--pid', String(app.pid)])).code
  const lost = () => {
    const saved = JSON.parse(fs.readFileSync(join(dir, 'list.json'), 'utf8'))
    return acknowledged.filter((path) => !saved.includes(path))
  }
  return { app, deploy, copiesWhen, exitCodeOf, lost }
}

describe('an app that must never run twice', { concurrency: true }, () => {
  for (const [form, args] of Object.entries(FORMS)) {
    test(`${form} runs one copy and loses no write, whatever ends its worker`, async (t) => {
      const { app, deploy, copiesWhen, exitCodeOf, lost } = await start(t, args)
      const causes = {
        async reload() {
          deploy()
          assert.equal(await exitCodeOf('reload'), 0)
        },
        async rollback() {
          deploy({ isBroken: true })
          assert.equal(await exitCodeOf('reload'), 1)
        },
        // guard replaces the worker in the way that recycle does.
        'error-in-request': async () => assert.equal((await app.get('/throw')).status, 500),
        'error-elsewhere': (pid) => process.kill(pid, 'SIGWINCH'),
        disconnect: (pid) => process.kill(pid, 'SIGURG'),
        signal: (pid) => process.kill(pid, 'SIGTERM'),
      }
      for (const [name, end] of Object.entries(causes)) assert.equal(await copiesWhen(name, end), 1, name)
      assert.equal(await app.stop(), 0)
      assert.deepEqual(lost(), [])
    })
  }

  test('recycle, and scaling down and up again, run one copy too', async (t) => {
    const launcher = LAUNCHER.replace(
      'plugins: [',
      `master: (cluster) => process.on('SIGWINCH', () => [0, 1].forEach((count) => cluster.scale(count))),
      plugins: [require('thronged/recycle').recycle({ requests: 5 }), `,
    )
    const { app, copiesWhen, lost } = await start(t, FORMS['the function'], launcher)
    assert.equal(await copiesWhen('scale', () => app.signal('SIGWINCH')), 1)
    const wearOut = () => until(async () => (await app.get('/more')) && app.matching('copies /held/recycle').length > 0)
    assert.equal(await copiesWhen('recycle', wearOut), 1)
    assert.deepEqual(lost(), [])
  })

  test('without surge 0, a reload runs two copies and loses a write', async (t) => {
    const { app, copiesWhen, lost } = await start(t, FORMS['the function'], LAUNCHER.replace('surge: 0', ''))
    assert.equal(await copiesWhen('reload', () => app.signal('SIGUSR2')), 2)
    assert.deepEqual(lost(), ['/held/reload'])
  })
})
