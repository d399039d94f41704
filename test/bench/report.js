// Turns the rounds' values into tables.
const { CONTROL, LAUNCHERS } = require('./launchers')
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

function peersTable(figures, launchers = LAUNCHERS, cell = spread) {
  const rows = figures.map(({ title, values }) => [
    title,
    ...launchers.map((name) => (values[name] ? cell(values[name]) : '–')),
  ])
  return [['Figure', ...launchers], ...rows]
}

/** The README's shorter comparison. */
function readmeTable(figures) {
  const shown = figures.filter(({ name }) => ['stops', 'crashes', 'mixed', 'rate', 'memory'].includes(name))
  return peersTable(shown, ['thronged', 'command', 'throng', 'pm2'], (values) => number(median(values)))
}

/** thronged against each target. A ratio is taken within each round. */
function targetsTable(figures) {
  const rows = figures.map(({ title, values, target: { over, least = 0, most = Infinity } }) => {
    const ours = over ? ratios(values.thronged, values[over]) : values.thronged
    return [
      over ? `${title.replace(/, (ms|µs|MB)$/, '')}, over ${over}` : title,
      spread(ours),
      least ? `${least} or more` : `${most} or less`,
      median(ours) >= least && median(ours) <= most ? 'Yes' : 'No',
      values[CONTROL] ? spread(ratios(values[CONTROL], values.bare)) : '–',
    ]
  })
  return [['Figure', 'thronged', 'Target', 'Met', 'Control: bare over bare'], ...rows]
}

module.exports = { spread, table, peersTable, readmeTable, targetsTable }
