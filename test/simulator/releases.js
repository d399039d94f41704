// Real folders for the releases, and the link to the current one, since reload follows them on disk.
const fs = require('node:fs')
const { tmpdir } = require('node:os')
const { basename, dirname, join } = require('node:path')

const root = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'thronged-simulator-')))
const link = join(root, 'current')
const made = new Set()

function switchTo(number) {
  const folder = join(root, String(number))
  if (!made.has(number)) {
    fs.mkdirSync(folder)
    fs.writeFileSync(join(folder, 'index.js'), '')
    made.add(number)
  }
  fs.rmSync(link, { force: true })
  fs.symlinkSync(folder, link)
}

const releaseOf = (entry) => Number(basename(dirname(fs.realpathSync.native(entry))))
const removeReleases = () => fs.rmSync(root, { recursive: true })

module.exports = { ENTRY: join(link, 'index.js'), switchTo, releaseOf, removeReleases }
