// Reads the steps of a page of the manual, so that a test can follow them.
const fs = require('node:fs')
const { join } = require('node:path')
const { ROOT } = require('./launch')

/**
 * The steps under the heading that starts with `heading`, or of the whole page. A block after "Save this as `path`" is
 * `{ path, content }`, and any other `sh` block is `{ script }`.
 */
function stepsOf(page, heading) {
  const text = fs.readFileSync(join(ROOT, 'docs', page), 'utf8')
  const section = heading ? text.split(/^## /m).find((part) => part.startsWith(heading)) : text
  if (!section) throw new Error(`${page} has no heading ${heading}`)
  return [...section.matchAll(/(.*?)^```(\w+)\n(.*?)^```\n/gms)].flatMap(([, prose, language, content]) => {
    const path = /Save this as `(.+?)`/.exec(prose)?.[1]
    if (path) return { path, content }
    return language === 'sh' ? { script: content } : []
  })
}

module.exports = { stepsOf }
