// No launcher code. From this folder: node ../../dist/cli/main.js, which is `thronged` where the package is installed.
module.exports = (_request, response) => response.end('Hello from an app that knows nothing of clusters\n')
