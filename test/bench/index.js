// npm run bench [-- figure ... | long | --write]. With --write, the two tables go into docs/benchmark.md.
// A figure is the name of one row, as in `npm run bench -- start memory`. `ROUNDS=2` doubles the rounds.
const { execFileSync, spawnSync } = require('node:child_process')
const fs = require('node:fs')
const os = require('node:os')
const { join } = require('node:path')
const { longTables, tables } = require('./own')
const { longRows, rows } = require('./peers')
const { peersTable, ratiosTable, table } = require('./report')

const PAGE = join(__dirname, '../../docs/benchmark.md')
const USUAL = Object.keys({ ...rows, ...tables })
const LONG = Object.keys({ ...longRows, ...longTables })

async function main() {
  const words = process.argv.slice(2)
  const writes = words.join() === '--write'
  const asked = words.length === 0 || writes ? USUAL : words.flatMap((word) => (word === 'long' ? LONG : word))
  const unknown = asked.find((name) => !USUAL.includes(name) && !LONG.includes(name))
  if (unknown)
    throw new Error(
      `cannot measure '${unknown}'; give --write alone, or some of long, ${[...USUAL, ...LONG].join(', ')}`,
    )
  if (process.versions.node.localeCompare('22.19', 'en', { numeric: true }) < 0)
    throw new Error('the benchmark needs Node 22.19 or later, for Watt')
  if (spawnSync('wrk').error) throw new Error('the benchmark needs wrk; run: apt-get install wrk')
  if (!fs.existsSync(join(__dirname, 'node_modules'))) {
    execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: __dirname, stdio: 'inherit' })
  }
  // Found through node_modules, as in an app, since resolving a package's name is part of its start.
  const link = join(__dirname, 'node_modules/thronged')
  if (!fs.existsSync(link)) fs.symlinkSync('../../..', link)
  const wanted = ([name]) => asked.includes(name)

  const figures = []
  for (const [name, figure] of Object.entries({ ...rows, ...longRows }).filter(wanted)) {
    figures.push({ name, ...figure, values: await figure.measure(figure.title) })
  }
  const versions = ['throng', 'recluster', 'pm2', 'wattpm'].map(
    (peer) => `${peer} ${require(`${peer}/package.json`).version}`,
  )
  const sections = {
    machine: `${os.availableParallelism()} cores of ${os.cpus()[0].model}, ${os.type()}, Node ${process.versions.node}; ${versions.join(', ')}.`,
    ...(figures.length > 0 && { peers: table(peersTable(figures)), ratios: table(ratiosTable(figures)) }),
  }
  for (const [name, measure] of Object.entries({ ...tables, ...longTables }).filter(wanted))
    sections[name] = table(await measure())
  console.log(`\n${Object.values(sections).join('\n\n')}`)

  if (!writes) return
  const fill = (_old, name) => `<!-- ${name} -->\n${sections[name]}\n<!-- end -->`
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
