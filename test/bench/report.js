// Turns the rounds' values into tables and a chart.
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

const verdict = (met) => (met ? 'met' : '**missed**')

/** The cells of a ratio that has a lower bound, or no target. */
const judged = (over, least) => [spread(over), ...(least ? [`≥ ${least}`, verdict(median(over) >= least)] : ['–', '–'])]

function targetsTable(figures) {
  const rows = figures.flatMap(({ title, values, atLeast = {}, atMost = {}, limit, versus, subject = 'thronged' }) => {
    const over = (peer) => ratios(values[subject], values[peer])
    const row = (peer, cells) => [`${title}, over ${peer}`, ...cells]
    const worst = Math.max(...values.thronged)
    return [
      ...Object.entries(atLeast).map(([peer, least]) => row(peer, judged(over(peer), least))),
      ...Object.entries(atMost).map(([peer, most]) =>
        row(peer, [spread(over(peer)), `≤ ${most}`, verdict(median(over(peer)) <= most)]),
      ),
      ...(versus ? [row(versus, judged(over(versus)))] : []),
      ...(limit === undefined ? [] : [[`${title}, worst round`, number(worst), `≤ ${limit}`, verdict(worst <= limit)]]),
    ]
  })
  return [['Figure', 'thronged', 'Target', 'Result'], ...rows]
}

/** One panel of bars a figure, two panels a row. */
function chart(figures) {
  const panels = figures.map(({ title, values }, index) => {
    const medians = Object.entries(values).map(([name, rounds]) => [name, median(rounds)])
    const longest = Math.max(...medians.map(([, value]) => value), 1)
    const bars = medians.map(([name, value], row) => {
      const [y, width] = [14 + row * 22, Math.round((value / longest) * 230)]
      const bar = `<rect x="70" y="${y}" width="${width}" height="16" fill="${/^(thronged|command)$/.test(name) ? '#1f6feb' : '#afb8c1'}"/>`
      return `<text y="${y + 13}">${name}</text>${bar}<text x="${76 + width}" y="${y + 13}">${number(value)}</text>`
    })
    const place = `translate(${20 + (index % 2) * 390} ${30 + Math.floor(index / 2) * 200})`
    return `<g transform="${place}"><text font-weight="bold">${title}</text>\n${bars.join('\n')}</g>`
  })
  const height = 10 + Math.ceil(figures.length / 2) * 200
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 ${height}" font-family="sans-serif" font-size="12">`
  return `${svg}\n<title>Requests lost under thronged and its peers</title>\n<rect width="800" height="${height}" fill="#fff"/>\n${panels.join('\n')}\n</svg>\n`
}

module.exports = { spread, judged, table, peersTable, targetsTable, chart }
