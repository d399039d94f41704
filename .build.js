// Builds dist, which holds exactly what is shipped. docs/developing.md explains the steps.
// Nothing is minified, so that a stack trace names the real functions.
const { execFileSync } = require('node:child_process')
const { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } = require('node:fs')
const { dirname, join, relative } = require('node:path')
const manifest = require('./package.json')

const compiled = join(__dirname, '.compiled')
const dist = join(__dirname, 'dist')

const inDist = (paths) => Object.values(paths).map((path) => relative('dist', path).replaceAll('\\', '/'))
const EXPORTED = inDist(manifest.exports).filter((path) => path.endsWith('.js'))
/** Node is given reload's preload by its path, so no `require` leads to it. */
const ENTRIES = [...EXPORTED, ...inDist(manifest.bin), 'plugins/reload/preload.js']
/** Each is joined with all that it imports, since every file that Node loads adds most of a millisecond to a start. */
const JOINED = ['index.js', 'launcher/master/index.js', 'traffic/master/index.js', 'cli/main.js']
/** How those load each other. No worker loads the master's two. */
const KEPT_APART = ['./launcher/master/index.js', './traffic/master/index.js', '../index.js']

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

const bundle = (options) =>
  buildSync({ bundle: true, write: false, outdir: dist, packages: 'external', platform: 'node', ...options })
const runTsc = (args, stdio) => execFileSync(process.execPath, [tsc, ...args], { cwd: __dirname, stdio })
const readCompiled = (file) => readFileSync(join(compiled, file), 'utf8')

function joinedFiles() {
  const entryPoints = JOINED.map((file) => file.replace(/js$/, 'ts'))
  const absWorkingDir = join(__dirname, 'src')
  return bundle({ absWorkingDir, entryPoints, external: KEPT_APART, outbase: '.', target: 'node20' }).outputFiles
}

/** The compiled files that the other entries load. */
function loadedFiles() {
  const entryPoints = ENTRIES.filter((file) => !JOINED.includes(file))
  return Object.keys(bundle({ absWorkingDir: compiled, entryPoints, metafile: true }).metafile.inputs)
}

/** The declarations that a user's TypeScript reads. */
function declarationFiles() {
  const entries = EXPORTED.map((file) => join(compiled, file.replace(/js$/, 'd.ts')))
  const listed = String(runTsc(['--ignoreConfig', '--module', 'node20', '--listFilesOnly', ...entries], 'pipe'))
  const files = listed.trim().split(/\r?\n/)
  return files.map((path) => relative(compiled, path)).filter((file) => !file.startsWith('..'))
}

/** heartbeat starts its thread from text, since an app that is bundled has no file to start it from. */
function ship(path, code) {
  const thread = () => JSON.stringify(readCompiled('plugins/heartbeat/thread.js'))
  const mode = code.startsWith('#!') ? 0o777 : 0o666
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, code.replace(/['"]<text of plugins\/heartbeat\/thread\.js>['"]/, thread), { mode })
}

for (const folder of [compiled, dist]) rmSync(folder, { recursive: true, force: true })
runTsc([], 'inherit')
for (const { path, text } of joinedFiles()) ship(path, text)
for (const file of [...loadedFiles(), ...declarationFiles()]) ship(join(dist, file), readCompiled(file))
