// Compiles with tsc, then joins the core into four files (the entry with the worker's side, and the master's half of
// each layer), and the command into one.
// Each file that Node loads costs about a millisecond and some memory, in every process and at every refork.
const { execFileSync } = require('node:child_process')
const { existsSync, readFileSync, rmSync, writeFileSync } = require('node:fs')
const { dirname, join } = require('node:path')

const halves = ['launcher/master', 'traffic/master', 'api/master']
const dist = join(__dirname, 'dist')

function findTools() {
  try {
    return { tsc: join(dirname(require.resolve('typescript/package.json')), 'bin/tsc'), ...require('esbuild') }
  } catch {
    // As after `npm ci --omit=dev`.
    const isBuilt = existsSync(join(dist, 'index.js'))
    const advice = 'it needs its development dependencies for that; run `npm ci`, and then `npm prune --omit=dev`'
    console.error(`thronged ${isBuilt ? 'keeps its earlier build' : 'cannot be built'}: ${advice}`)
    process.exit(isBuilt ? 0 : 1)
  }
}

const { tsc, buildSync } = findTools()

function bundle(entryPoints, external) {
  buildSync({
    // From the source, whose ES modules join without a wrapper each and without what a side does not use.
    absWorkingDir: join(__dirname, 'src'),
    entryPoints,
    external,
    outdir: dist,
    outbase: '.',
    bundle: true,
    packages: 'external',
    platform: 'node',
    target: 'node20',
    // The text of the file is a sixth of all that a worker allocates as it boots. See "The build" in docs/developing.md.
    minify: true,
    // Node prints the whole line of an uncaught error.
    lineLimit: 120,
    sourcemap: true,
  })
  for (const entry of entryPoints) mendStrings(join(dist, entry.replace(/\.ts$/, '.js')))
}

/** The line limit breaks lines within strings too. A bundler that indents the file, as rollup does, would change those. */
function mendStrings(file) {
  const { decode, encode } = require('@jridgewell/sourcemap-codec')
  const map = JSON.parse(readFileSync(`${file}.map`, 'utf8'))
  const lines = readFileSync(file, 'utf8').split('\n')
  const places = decode(map.mappings)
  for (let at = lines.length - 2; at >= 0; at--) {
    if (!lines[at].endsWith('\\')) continue
    const head = lines[at].slice(0, -1)
    const moved = places[at + 1].map(([column, ...origin]) => [head.length + column, ...origin])
    lines.splice(at, 2, head + lines[at + 1])
    places.splice(at, 2, [...places[at], ...moved])
  }
  writeFileSync(file, lines.join('\n'))
  writeFileSync(`${file}.map`, JSON.stringify({ ...map, mappings: encode(places) }))
}

function rewrite(file, pattern, replacement) {
  const text = readFileSync(join(dist, file), 'utf8')
  if (text.search(pattern) < 0) throw new Error(`dist/${file} has no ${pattern}`)
  writeFileSync(
    join(dist, file),
    text.replace(pattern, () => replacement),
  )
}

rmSync(dist, { recursive: true, force: true })
execFileSync(process.execPath, [tsc], { cwd: __dirname, stdio: 'inherit' })
bundle(
  ['index.ts', ...halves.map((half) => `${half}/index.ts`)],
  halves.map((half) => `./${half}/index.js`),
)
bundle(['cli/main.ts'], ['../index.js'])

// Minifying drops this comment, without which webpack warns that it cannot bundle the user's module.
rewrite('index.js', /\bimport\(/g, 'import(/* webpackIgnore: true */')
const placeholder = /['"]<text of plugins\/heartbeat\/thread\.js>['"]/
const thread = JSON.stringify(readFileSync(join(dist, 'plugins/heartbeat/thread.js'), 'utf8'))
for (const file of ['plugins/heartbeat/worker.js', 'cli/main.js']) rewrite(file, placeholder, thread)
