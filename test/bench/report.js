// Turns the rounds' values into tables.
const { LAUNCHERS } = require('./launchers')
const { median, quantile, ratios } = require('./rounds')

function number(value) {
  const digits = Number.isInteger(value) || value >= 100 ? 0 : value >= 10 ? 1 : 2
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })
}

/** The median, and the range of the middle half of the rounds. */
function spread(values) {
  const [low, high] = [0.25, 0.75].map((share) => number(quantile(values, share)))
  return number(median(values)) + (low === high ? '' : ` (${low}–${high})`)
}

function table([head, ...rows]) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')
}

function peersTable(figures) {
  const rows = figures.map(({ title, values }) => [
    title,
    ...LAUNCHERS.map((name) => (values[name] ? spread(values[name]) : '–')),
  ])
  return [['Figure', ...LAUNCHERS], ...rows]
}

/** thronged's figure over a peer's, taken within each round. A row of losses has none, since thronged's is 0. */
function ratiosTable(figures) {
  const peers = ['throng', 'bare']
  const rows = figures
    .filter(({ values }) => values.thronged.every(Boolean))
    .map(({ title, values }) => [
      title,
      ...peers.map((peer) => (values[peer] ? spread(ratios(values.thronged, values[peer])) : '–')),
    ])
  return [['thronged over', ...peers], ...rows]
}

module.exports = { spread, table, peersTable, ratiosTable }
