// npm run bench [-- figure ...] [-- --write]. With --write, what was measured goes into docs/.
const { execFileSync, spawnSync } = require('node:child_process')
const fs = require('node:fs')
const os = require('node:os')
const { join } = require('node:path')
const own = require('./own')
const peers = require('./peers')
const { chart, peersTable, table, targetsTable } = require('./report')

const DOCS = join(__dirname, '../../docs')
const CHARTED = ['reloads', 'stops', 'crashes', 'errors']

async function main() {
  const known = [...Object.keys(peers), ...Object.keys(own)]
  const asked = process.argv
    .slice(2)
    .flatMap((word) => (word === 'peers' ? Object.keys(peers) : word === '--write' ? [] : word))
  const unknown = asked.find((name) => !known.includes(name))
  if (unknown) throw new Error(`there is no figure '${unknown}'; choose from peers, ${known.join(', ')}`)
  const writes = process.argv.includes('--write')
  const ofPeers = Object.keys(peers).map((name) => asked.includes(name))
  if (writes && ofPeers.includes(true) && ofPeers.includes(false)) {
    throw new Error(`--write fills whole tables; name none, or some of peers, ${Object.keys(own).join(', ')}`)
  }
  if (process.versions.node.localeCompare('22.19', 'en', { numeric: true }) < 0)
    throw new Error('the benchmark needs Node 22.19 or later, for Watt')
  if (spawnSync('wrk').error) throw new Error('the benchmark needs wrk; run: apt-get install wrk')
  if (!fs.existsSync(join(__dirname, 'node_modules'))) {
    execFileSync('npm', ['ci', '--ignore-scripts'], { cwd: __dirname, stdio: 'inherit' })
  }
  // Found through node_modules, as in an app, since resolving a package's name is part of its start.
  const link = join(__dirname, 'node_modules/thronged')
  if (!fs.existsSync(link)) fs.symlinkSync('../../..', link)
  const wanted = ([name]) => asked.length === 0 || asked.includes(name)

  const figures = []
  for (const [name, figure] of Object.entries(peers).filter(wanted)) {
    figures.push({ name, ...figure, values: await figure.measure(figure.title) })
  }
  const versions = ['throng', 'recluster', 'pm2', 'wattpm'].map(
    (peer) => `${peer} ${require(`${peer}/package.json`).version}`,
  )
  const sections = {
    machine: `${os.availableParallelism()} cores of ${os.cpus()[0].model}, ${os.type()}, Node ${process.versions.node}; ${versions.join(', ')}.`,
    ...(figures.length > 0 && { peers: table(peersTable(figures)), targets: table(targetsTable(figures)) }),
  }
  for (const [name, measure] of Object.entries(own).filter(wanted)) sections[name] = table(await measure())
  console.log(`\n${Object.values(sections).join('\n\n')}`)

  if (!writes) return
  const page = join(DOCS, 'benchmark.md')
  const fill = (old, name) => (sections[name] ? `<!-- ${name} -->\n${sections[name]}\n<!-- end -->` : old)
  fs.writeFileSync(page, fs.readFileSync(page, 'utf8').replace(/<!-- (\w+) -->.*?<!-- end -->/gs, fill))
  execFileSync('npx', ['biome', 'format', '--write', page], { cwd: join(DOCS, '..') })
  if (figures.length === 0) return
  fs.writeFileSync(join(DOCS, 'benchmark.svg'), chart(figures.filter(({ name }) => CHARTED.includes(name))))
}

main().then(
  () => process.exit(),
  (error) => {
    console.error(error)
    process.exit(1)
  },
)
