// Recognises the copies and sources of a page, whatever an editor, a patch, a backup or a compiler has called them.
import { readdir } from 'node:fs/promises'
import { basename, dirname } from 'node:path'
import { SCRIPT } from './script'

/** A script's extension with something after it, such as `page.js.1` or `page.jsx`. */
const SCRIPT_WITH_SUFFIX = /\.[cm]?js(?!on(l|c|5|ld)?(\W|$))./i
/** What may share its name with a page, as `about.css` does with `about.js`. */
const ASSET =
  /\.(html?|css(\.map)?|json(l|ld)?|webmanifest|xml|rss|atom|txt|md|[ct]sv|ics|vtt|pdf|epub|(doc|xls|ppt)x?|od[tsp]|a?png|jpe?g|gif|svg|webp|avif|ico|bmp|woff2?|[ot]tf|eot|mp[34]|m4[av]|web[am]|og[gav]|wav|flac|mov|wasm)$/i

export async function isCopyOfPage(file: string): Promise<boolean> {
  const name = basename(file)
    .normalize()
    .toLowerCase()
    .replace(/^[#~_]+/, '')
  const [hasSuffix, isAsset] = [SCRIPT_WITH_SUFFIX.test(name), ASSET.test(name)]
  if (hasSuffix !== isAsset) return hasSuffix
  // `page.js.txt` and `page.ts` are copies beside `page.js`, and `node.js.pdf` and `video.ts` are not without it.
  const pages = (await readdir(dirname(file))).filter((other) => SCRIPT.test(other))
  const stems = pages.map((page) =>
    page
      .normalize()
      .toLowerCase()
      .replace(/^[#~_]+/, '')
      .replace(SCRIPT, ''),
  )
  return stems.some((stem) => name.startsWith(stem) && !/^[a-z]/.test(name.slice(stem.length)))
}
