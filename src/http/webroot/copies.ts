// Recognises the copies of a page or a forbidden file, whatever an editor, a patch, a backup or a compiler has called them.
import { readdir } from 'node:fs/promises'
import { basename, dirname } from 'node:path'
import { SCRIPT } from './script'

/** A script's extension with something after it, such as `page.js.1` or `page.jsx`. */
const SCRIPT_WITH_SUFFIX = /\.[cm]?js(?!on(l|c|5|ld)?(\W|$))./i
/** What file managers and people add to a name, as in `Copy of a.txt`, `a (1).txt`, `a - Copy.txt` and `a.old.txt`. */
const COPY_MARKS =
  /^(copy( \(\d+\))? of|old|bak|backup)[ _-]|(( \(\d+\)|( -)? copy( \d+)?|[._-](old|bak|backup|orig|copy))(?=\.))/g
/** What may share its name with a page, as `about.css` does with `about.js`. */
const ASSET =
  /\.(html?|css(\.map)?|json(l|ld)?|webmanifest|xml|rss|atom|txt|md|[ct]sv|ics|vtt|pdf|epub|(doc|xls|ppt)x?|od[tsp]|a?png|jpe?g|gif|svg|webp|avif|ico|bmp|woff2?|[ot]tf|eot|mp[34]|m4[av]|web[am]|og[gav]|wav|flac|mov|wasm)$/i

/**
 * `isSecret` says whether the file of that name in the same folder may not be served. A script, and a file that is
 * excluded, is never taken for a page's copy.
 */
export async function isCopy(file: string, isSecret: (name: string) => boolean, ofPages: boolean): Promise<boolean> {
  const name = plain(basename(file))
  const unmarked = name.replace(COPY_MARKS, '')
  const extendsSecretName =
    (ofPages && SCRIPT_WITH_SUFFIX.test(name)) || [name, unmarked].flatMap(beginningsOf).some(isSecret)
  const isAsset = ASSET.test(name) || SCRIPT.test(name)
  if (extendsSecretName && !isAsset) return true
  if (isAsset && !extendsSecretName) return false
  // `page.js.txt` and `page.ts` are copies beside `page.js`, and `node.js.pdf` and `video.ts` are not without it.
  const others = await readdir(dirname(file), { withFileTypes: true })
  return others.some(
    (other) =>
      [name, unmarked].some((one) => isNamedAfter(one, plain(other.name))) &&
      ((ofPages && SCRIPT.test(other.name)) || (!other.isDirectory() && isSecret(other.name))),
  )
}

function plain(name: string): string {
  return name
    .normalize()
    .toLowerCase()
    .replace(/^[#~_]+/, '')
}

/** Those that end with an extension: `a.json` and `a.json.bak` for `a.json.bak`. */
function beginningsOf(name: string): string[] {
  const ends = [...name.matchAll(/(?<=\..*)[^a-z]|$/gs)]
  return ends.map(({ index }) => name.slice(0, index)).filter((beginning) => beginning.includes('.'))
}

/** Whether `name` begins with the stem of `original`, or has its whole name further on, and not within a word. */
function isNamedAfter(name: string, original: string): boolean {
  const stem = original.replace(/(?<=.)\.[^.]*$/, '')
  const at = name.indexOf(original)
  if (at > 0 && original.includes('.') && !/[a-z]/.test(name.charAt(at - 1) + name.charAt(at + original.length)))
    return true
  return name.startsWith(stem) && !/[a-z]/.test(name.charAt(stem.length))
}
