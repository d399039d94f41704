// Compiles with tsc, then joins the core into three files: the entry with the worker's side, and the master's
// launcher and traffic.
// Each file that Node loads costs about a millisecond and some memory, in every process and at every refork.
const { execFileSync } = require('node:child_process')
const { rmSync } = require('node:fs')
const { dirname, join } = require('node:path')
const { buildSync } = require('esbuild')

const halves = ['launcher/master', 'traffic/master']
const dist = join(__dirname, 'dist')
const tsc = join(dirname(require.resolve('typescript/package.json')), 'bin/tsc')

rmSync(dist, { recursive: true, force: true })
execFileSync(process.execPath, [tsc], { cwd: __dirname, stdio: 'inherit' })
buildSync({
  // From the source, whose ES modules join without a wrapper each and without what a side does not use.
  absWorkingDir: join(__dirname, 'src'),
  entryPoints: ['index.ts', ...halves.map((half) => `${half}/index.ts`)],
  external: halves.map((half) => `./${half}/index.js`),
  outdir: dist,
  bundle: true,
  packages: 'external',
  platform: 'node',
  target: 'node20',
  // The text of the file is a sixth of all that a worker allocates as it boots. See "The build" in docs/developing.md.
  minify: true,
  lineLimit: 120,
  sourcemap: true,
})
