// Every JavaScript sample and `npx thronged` line in the docs runs, every link leads somewhere, and troubleshooting is whole.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { dirname, join } = require('node:path')
const { test } = require('node:test')
const { freePort } = require('../support/client')
const { ROOT, folder, run } = require('../support/launch')

const pages = ['README.md', ...fs.readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter((name) =>
  name.endsWith('.md'),
)
const read = (path) => fs.readFileSync(path, 'utf8')

const FILES = {
  'server.js': read(join(ROOT, 'examples/reload/server.js')),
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

test('troubleshooting has each warning and error that is logged or thrown in so many words', () => {
  const said = /(?:log\.(?:warn|error|once)|new \w*Error|\.(?:refuse|cancel|kill)|rejectAll)\(\s*(['"`])(.*?)\1[,) ]/g
  // The others only put a prefix to a text from elsewhere.
  const hasWords = (text) => / \w+ /.test(text.replace(/\$\{.*?\}/g, '…'))
  const texts = [...sources.matchAll(said)].map(([, , text]) => text).filter(hasWords)
  const isQuoted = (text) => quoted.flat().some((part) => part.length > 7 && text.includes(part))
  assert.ok(texts.length > 60, `${texts.length}`)
  assert.deepEqual(
    texts.filter((text) => !isQuoted(text)),
    [],
  )
})
