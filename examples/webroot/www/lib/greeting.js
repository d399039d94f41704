module.exports = 'Hello from a page'
