// Compiles src to dist with tsc, joins the files that every process loads, and lists what the package can leave out.
// Nothing is minified, so that a stack trace names the real functions.
const { execFileSync } = require('node:child_process')
const { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } = require('node:fs')
const { dirname, join, relative, sep } = require('node:path')
const manifest = require('./package.json')

const dist = join(__dirname, 'dist')
/** Joined apart from the entry, since no worker loads them. */
const MASTER_SIDE = ['launcher/master/index', 'traffic/master/index']
/** Node is given these by their path, so no `require` leads to them. */
const PRELOADS = ['plugins/reload/preload.js']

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

/** Each file that Node loads adds most of a millisecond to every start and refork. */
function joinFiles(entries, external) {
  buildSync({
    absWorkingDir: join(__dirname, 'src'),
    entryPoints: entries.map((entry) => `${entry}.ts`),
    external,
    outdir: dist,
    outbase: '.',
    bundle: true,
    packages: 'external',
    platform: 'node',
    target: 'node20',
  })
}

/** heartbeat starts its thread from text, since an app that is bundled has no file to start it from. */
function embedThread(file) {
  const placeholder = /['"]<text of plugins\/heartbeat\/thread\.js>['"]/
  const code = readFileSync(join(dist, file), 'utf8')
  if (!placeholder.test(code)) throw new Error(`dist/${file} has no place for heartbeat's thread`)
  const thread = JSON.stringify(readFileSync(join(dist, 'plugins/heartbeat/thread.js'), 'utf8'))
  writeFileSync(
    join(dist, file),
    code.replace(placeholder, () => thread),
  )
}

/** The code or the declarations that `entries` lead to, by their `extension`. */
function reachedFrom(entries, extension) {
  const fileOf = (path) => [path.replace(/(\.js)?$/, extension), join(path, `index${extension}`)].find(existsSync)
  const reached = new Set(entries.map(fileOf))
  for (const file of reached) {
    const imports = readFileSync(file, 'utf8').matchAll(/(?:require\(|import\(|from )['"](\.[^'"]*)['"]/g)
    for (const [, path] of imports) if (!path.endsWith('.json')) reached.add(fileOf(join(dirname(file), path)))
  }
  return [...reached]
}

/** The modules that were joined stay in dist, where tests of single functions load them, but are not packed. */
function listUnused() {
  const paths = (entries) => Object.values(entries).map((path) => join(__dirname, path))
  const exported = paths(manifest.exports).filter((path) => path.endsWith('.js'))
  const entries = [...exported, ...paths(manifest.bin), ...PRELOADS.map((file) => join(dist, file))]
  const used = [...reachedFrom(entries, '.js'), ...reachedFrom(exported, '.d.ts')].map((file) => relative(dist, file))
  const unused = readdirSync(dist, { recursive: true }).filter((file) => /\.[jt]s$/.test(file) && !used.includes(file))
  writeFileSync(join(dist, '.npmignore'), unused.map((file) => `/${file.replaceAll(sep, '/')}\n`).join(''))
}

rmSync(dist, { recursive: true, force: true })
execFileSync(process.execPath, [tsc], { cwd: __dirname, stdio: 'inherit' })
joinFiles(
  ['index', ...MASTER_SIDE],
  MASTER_SIDE.map((entry) => `./${entry}.js`),
)
joinFiles(['cli/main'], ['../index.js'])
for (const file of ['plugins/heartbeat/worker.js', 'cli/main.js']) embedThread(file)
listUnused()
