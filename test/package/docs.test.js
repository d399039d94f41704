// Every JavaScript sample and `npx thronged` line in the docs runs, every link leads somewhere, and troubleshooting quotes real messages.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { dirname, join } = require('node:path')
const { test } = require('node:test')
const { freePort, request } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')

const pages = ['README.md', ...fs.readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter((name) =>
  name.endsWith('.md'),
)
const read = (path) => fs.readFileSync(path, 'utf8')

const FILES = {
  'server.js': read(join(ROOT, 'examples/reload/server.js')),
  // A request outlasts the second after which a signal handler runs, and fails if the database has been closed.
  'app.js': `let isOpen = true
    exports.database = { close: async () => { isOpen = false; console.log('database closed') } }
    exports.server = require('node:http').createServer((request, response) => {
      console.log('began')
      setTimeout(() => response.writeHead(isOpen ? 200 : 500).end(), 1500)
    }).on('listening', () => console.log('listens'))`,
  'www/index.js': '',
  // Says when a worker's function has run, whatever the sample itself prints.
  'probe.js': `const cluster = require('node:cluster')
    cluster.on('fork', (worker) => worker.process.on('internalMessage', ({ type }) => type === 'booted' && console.log('booted')))`,
}

async function assertRuns(t, files, args) {
  const env = { PORT: await freePort(), WEB_CONCURRENCY: 2 }
  const app = run(t, [process.execPath, '--require', './probe.js', ...args], {
    dir: folder(t, { ...FILES, ...files }),
    env,
  })
  await app.line('booted', 2)
  assert.equal(await app.stop(), 0)
  assert.doesNotMatch(app.stderr, /Error|unknown option|exited/)
}

for (const page of pages) {
  const text = read(join(ROOT, page))

  for (const [index, [, code]] of [...text.matchAll(/^```js\n(.*?)^```/gms)].entries()) {
    test(`${page}: sample ${index + 1} runs`, async (t) => {
      await assertRuns(t, { 'index.js': code.replace(/port: \d{4}/, `port: ${await freePort()}`) }, ['index.js'])
    })
  }

  for (const [line, args] of text.matchAll(/^npx thronged (.*)/gm)) {
    test(`${page}: ${line}`, (t) => assertRuns(t, {}, [join(ROOT, 'dist/cli/main.js'), ...args.split(' ')]))
  }

  test(`${page}: links`, () => {
    for (const [link, path, anchor] of text.matchAll(/\]\(([^)#]*)#?([^)]*)\)/g)) {
      const target = path ? join(ROOT, dirname(page), path) : join(ROOT, page)
      assert.ok(fs.existsSync(target), link)
      if (!anchor) continue
      const slug = (heading) =>
        heading
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .trim()
          .replaceAll(' ', '-')
      assert.ok(
        read(target)
          .match(/^#+ .*/gm)
          .map(slug)
          .includes(anchor),
        link,
      )
    }
  })
}

const sources = fs
  .readdirSync(join(ROOT, 'src'), { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => read(join(ROOT, 'src', name)))
  .join('\n')
/** The fixed parts of each message that the page quotes. */
const quoted = [...read(join(ROOT, 'docs/troubleshooting.md')).matchAll(/^\| (`.*?) +\|/gm)]
  .flatMap(([, cell]) => cell.match(/`[^`]+`/g))
  .map((message) => message.split(/[`…]/).map((part) => part.trim()))

test('troubleshooting quotes only what the product can print', () => {
  assert.deepEqual(
    quoted.flat().filter((part) => !sources.includes(part)),
    [],
  )
})

const cleanupSamples = [...read(join(ROOT, 'README.md')).matchAll(/^```js\n((?:(?!```).)*database.*?)^```/gms)]

const asWorkerFile = {
  'index.js': "require('thronged')({ worker: './worker.js' })",
  'worker.js': cleanupSamples[0][1].replace(/^(throng\(.*|\}\))$/gm, ''),
}

for (const [name, sample] of [
  ['1', { 'index.js': cleanupSamples[0][1] }],
  ['1, as a worker file', asWorkerFile],
  ['2', { 'index.js': cleanupSamples[1][1] }],
]) {
  test(`a slow request that uses the database survives the README's cleanup sample ${name}`, async (t) => {
    const [port, files] = [await freePort(), { ...FILES, ...sample }]
    const app = run(t, [process.execPath, 'index.js'], {
      dir: folder(t, files),
      env: { PORT: port, WEB_CONCURRENCY: 1 },
    })
    await app.line('listens')
    const reply = request({ port })
    await app.line('began')
    assert.equal(await app.stop(), 0)
    assert.deepEqual([(await reply).status, app.lines.at(-1)], [200, 'database closed'])
  })
}
