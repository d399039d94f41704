const assert = require('node:assert/strict')
const { once } = require('node:events')
const fs = require('node:fs')
const net = require('node:net')
const { join } = require('node:path')
const { test } = require('node:test')
const { MB, launchCapped, skip } = require('./capped')

const SIZE = 2 * MB - 1024
/** Twice what the cache holds. */
const FILES_A_STEP = 32

async function start(t) {
  const app = await launchCapped(
    t,
    ({ throng, web }) =>
      throng({
        count: 1,
        worker() {
          const handler = require('thronged/webroot').webroot({ root: 'www', static: true, cache: true })
          const { createServer } = require('node:http')
          createServer(handler).listen('socket', () => web(undefined, createServer(handler)))
        },
      }),
    { files: { 'www/index.html': '' } },
  )
  /** The file is all hole, and takes no room on the disk. */
  const fileOf = (name, size) => {
    app.write(`www/${name}`, '')
    fs.truncateSync(join(app.dir, 'www', name), size)
    return `/${name}`
  }
  const nextFiles = (turn) => Array.from({ length: FILES_A_STEP }, (_, at) => fileOf(`${turn}-${at}`, SIZE))
  return { app, fileOf, nextFiles }
}

test('twenty times what the cache holds is served whole', { skip }, async (t) => {
  const { app, nextFiles } = await start(t)
  await app.tenTimes(async (turn) => {
    for (const path of nextFiles(turn)) assert.equal((await app.get(path)).text.length, SIZE)
  })
})

test('files of twenty times the largest that is cached are served whole', { skip }, async (t) => {
  const { app, fileOf } = await start(t)
  await app.tenTimes(async (turn) => {
    assert.equal((await app.get(fileOf(`${turn}`, 40 * MB))).text.length, 40 * MB)
  })
})

test('clients that do not read keep no more in memory than the cache may hold', { skip }, async (t) => {
  const { app, nextFiles } = await start(t)
  await app.tenTimes(async (turn) => {
    const asked = nextFiles(turn).map(async (path) => {
      // Over TCP the kernel would take the whole file.
      const socket = net.connect(join(app.dir, 'socket'))
      t.after(() => socket.destroy())
      socket.write(`GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`)
      await once(socket, 'readable')
      assert.equal(String(socket.read(12)), 'HTTP/1.1 200')
    })
    await Promise.all(asked)
  })
  assert.equal((await app.get('/0-0')).text.length, SIZE)
})

test("URLs of ten times Node's 16 KB get their answers, whatever globs they meet", { skip }, async (t) => {
  const main = ({ throng, web }) =>
    throng(1, () => {
      const options = { root: 'www', static: true, forbids: ['**/test/**/*.js', '*t*t*t*x'], excludes: '**/a/**/b' }
      const site = require('thronged/webroot').webroot(options)
      web(undefined, require('node:http').createServer({ maxHeaderSize: 200_000 }, site))
    })
  const app = await launchCapped(t, main, { files: { 'www/index.html': '' } })
  const pieces = ['/test', 't', '/', '/.', '/a', '%2F', '.', '/report.1', '/?', '/%C3%A9']
  await app.tenTimes(async (turn) => {
    const path = `/x${pieces[turn].repeat(160_000 / pieces[turn].length)}`
    assert.equal((await app.get(path, { timeout: 10_000 })).status, 404)
  })
  assert.equal((await app.get(`${'/test'.repeat(32_000)}/a.js`, { timeout: 10_000 })).status, 403)
})
