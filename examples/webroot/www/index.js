const greeting = require('./lib/greeting')

module.exports = (_request, response) => {
  response.setHeader('Content-Type', 'text/html; charset=utf-8')
  response.end(
    `<!doctype html><title>${greeting}</title><h1>${greeting}</h1><p></p><script src="/assets/clock.js"></script>`,
  )
}
