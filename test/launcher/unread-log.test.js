// stdout and stderr are full, and nobody reads them. The apps under test report through a file.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { join } = require('node:path')
const { describe, test } = require('node:test')
const { setTimeout: sleep } = require('node:timers/promises')
const { cleanUp, launch, until } = require('../support/launch')

const chatty = ({ throng, handler }, { fullFrom = 1, ending, usesConsole, ...options }) => {
  const fs = require('node:fs')
  const note = (text) => fs.appendFileSync('notes', `${text}\n`)
  throng({
    count: 1,
    grace: 60_000,
    respawn: { delay: 0 },
    logger: usesConsole && console,
    ...options,
    master(cluster) {
      process.on('SIGWINCH', () => {
        for (let line = 0; line < 3000; line++) cluster.log.warn(`entry ${line}`)
        note('logged')
      })
    },
    worker(id, disconnect) {
      const server = require('node:http')
        .createServer(handler)
        .listen(0, '127.0.0.1', () => {
          // More than a pipe or socket holds. Node makes the stream non-blocking at its first use, which is here.
          if (id >= fullFrom) process.stderr.write(`${'.'.repeat(99)}\n`.repeat(10_000))
          note(`serving ${process.pid}`)
        })
      if (ending) process.on('SIGTERM', () => server.close(ending === 'disconnect' ? disconnect : undefined))
      process.on('SIGUSR2', () => process.exit(1))
    },
  })
}

/** Runs the app with one pipe or socket for both streams. */
async function unread(t, kind, data = {}) {
  const script = kind === 'pipe' ? 'mkfifo log && exec "$@" 3>&1 1<>log 2>&1' : 'exec "$@" 3>&2 2>&1'
  const app = launch(t, chatty, { data, files: { notes: '' }, prefix: ['sh', '-c', script, 'sh'] })
  app.child.stdout.pause()
  cleanUp(t, () => app.child.stdout.resume())
  const notes = (word) => fs.readFileSync(join(app.dir, 'notes'), 'utf8').match(new RegExp(`^${word}.*`, 'gm')) ?? []
  app.note = (word, nth = 1) => until(() => notes(word)[nth - 1])
  app.exited = () => until(() => app.child.exitCode !== null).then(() => app.child.exitCode)
  await app.note('serving')
  return app
}

describe('a log that nobody reads', { concurrency: 3 }, () => {
  for (const [kind, data] of [
    ['pipe', {}],
    ['socket', { ending: 'disconnect' }],
    ['pipe', { ending: 'runs out of work', usesConsole: true }],
  ]) {
    test(`holds up neither a replacement nor a stop: a ${kind}, with ${JSON.stringify(data)}`, async (t) => {
      // By then the master has used the stream, and a later fork has made it blocking again.
      const app = await unread(t, kind, { fullFrom: 3, ...data })
      for (const nth of [1, 2, 3, 4]) process.kill(Number((await app.note('serving', nth)).split(' ')[1]), 'SIGUSR2')
      await app.note('serving', 5)
      app.signal('SIGTERM')
      assert.equal(await app.exited(), 0)
    })
  }

  test('is given up before a short grace ends', async (t) => {
    const app = await unread(t, 'pipe', { grace: 1000 })
    app.signal('SIGTERM')
    assert.equal(await app.exited(), 0)
  })

  test('keeps a backlog of 1,000 lines in order, and counts the rest', async (t) => {
    const app = await unread(t, 'socket')
    app.signal('SIGWINCH')
    await app.note('logged')
    app.child.stdout.resume()
    const [, dropped] = (await app.line('while nobody read stderr')).match(/dropped (\d+) log lines/)
    const kept = app.matching(/entry \d+$/).map((line) => Number(line.split(' ').at(-1)))
    assert.deepEqual(kept, [...Array(3000 - dropped).keys()])
    assert.ok(kept.length >= 1000 && dropped > 0, `${kept.length} were kept`)
  })

  test('is waited for in a stop if grace is Infinity', async (t) => {
    const app = await unread(t, 'socket', { grace: 'Infinity' })
    app.signal('SIGTERM')
    // Longer than any other grace would wait.
    await sleep(1500)
    app.child.stdout.resume()
    assert.equal(await app.exitCode, 0)
    assert.equal(app.matching(/^\.{99}$/).length, 10_000)
  })
})
