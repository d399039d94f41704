// npm run bench [-- figure ... | targets | long] [--write]. A figure is the name of one row, as in
// `npm run bench -- start memory`. `targets` is every row that has a target, for thronged and throng alone. With --write,
// each table that was measured whole goes into docs/benchmark.md. `ROUNDS=2` doubles the rounds.
const { execFileSync, spawnSync } = require('node:child_process')
const fs = require('node:fs')
const os = require('node:os')
const { join } = require('node:path')
const { CORES } = require('./launchers')
const { longTables, tables } = require('./own')
const { longRows, rows } = require('./peers')
const { peersTable, readmeTable, table, targetsTable } = require('./report')

const PAGE = join(__dirname, '../../docs/benchmark.md')
const USUAL = Object.keys({ ...rows, ...tables })
const LONG = Object.keys({ ...longRows, ...longTables })
const TARGETS = Object.keys(rows).filter((name) => rows[name].target)
const GROUPS = new Map([
  ['long', LONG],
  ['targets', TARGETS],
])

async function timed(name, measure) {
  const began = performance.now()
  const result = await measure()
  process.stderr.write(`${name} took ${Math.round((performance.now() - began) / 1000)} s\n`)
  return result
}

async function main() {
  const words = process.argv.slice(2).filter((word) => word !== '--write')
  const asked = words.length === 0 ? USUAL : words.flatMap((word) => GROUPS.get(word) ?? word)
  const unknown = asked.find((name) => !USUAL.includes(name) && !LONG.includes(name))
  if (unknown)
    throw new Error(`cannot measure '${unknown}'; give some of targets, long, ${[...USUAL, ...LONG].join(', ')}`)
  if (process.versions.node.localeCompare('22.19', 'en', { numeric: true }) < 0)
    throw new Error('the benchmark needs Node 22.19 or later, for Watt')
  if (spawnSync('wrk').error) throw new Error('the benchmark needs wrk; run: apt-get install wrk')
  if (CORES.apps === CORES.clients)
    throw new Error('the benchmark needs two cores: one for the apps, one for their clients')
  if (!fs.existsSync(join(__dirname, 'node_modules'))) {
    execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: __dirname, stdio: 'inherit' })
  }
  // Found through node_modules, as in an app, since resolving a package's name is part of its start.
  const link = join(__dirname, 'node_modules/thronged')
  if (!fs.existsSync(link)) fs.symlinkSync('../../..', link)
  const wanted = ([name]) => asked.includes(name)

  const skipsPeers = words.includes('targets')
  const chosen = (names) => names.filter((name) => !skipsPeers || ['thronged', 'throng'].includes(name))

  const figures = []
  for (const [name, figure] of Object.entries({ ...rows, ...longRows }).filter(wanted)) {
    figures.push({ name, ...figure, values: await timed(name, () => figure.measure(figure.title, chosen)) })
  }
  const versions = ['throng', 'recluster', 'pm2', 'wattpm'].map(
    (peer) => `${peer} ${require(`${peer}/package.json`).version}`,
  )
  const withTargets = figures.filter(({ target }) => target)
  const sections = {
    machine: `${os.availableParallelism()} cores of ${os.cpus()[0].model}, ${os.type()}, Node ${process.versions.node}; ${versions.join(', ')}.`,
    ...(withTargets.length > 0 && { targets: table(targetsTable(withTargets)) }),
    ...(figures.length > 0 && { peers: table(peersTable(figures)) }),
    ...(words.length === 0 && { readme: `For the README:\n\n${table(readmeTable(figures))}` }),
  }
  for (const [name, measure] of Object.entries({ ...tables, ...longTables }).filter(wanted))
    sections[name] = table(await timed(name, measure))
  console.log(`\n${Object.values(sections).join('\n\n')}`)

  if (!process.argv.includes('--write')) return
  const isWhole = {
    machine: true,
    targets: withTargets.map(({ name }) => name).join() === TARGETS.join(),
    peers: words.length === 0,
  }
  const fill = (old, name) =>
    (isWhole[name] ?? asked.includes(name)) ? `<!-- ${name} -->\n${sections[name]}\n<!-- end -->` : old
  fs.writeFileSync(PAGE, fs.readFileSync(PAGE, 'utf8').replace(/<!-- (\w+) -->.*?<!-- end -->/gs, fill))
  execFileSync('npx', ['biome', 'format', '--write', PAGE], { cwd: join(__dirname, '../..') })
}

main().then(
  () => process.exit(),
  (error) => {
    console.error(error)
    process.exit(1)
  },
)
