module.exports = (_request, response) => response.end(new Date().toISOString())
