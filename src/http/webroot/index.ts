import { statSync } from 'node:fs'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { dirname, join } from 'node:path'
import { optionsOf } from '../../kit/known-options'
import { processLog, stackOf } from '../../kit/log'
import { bytes, flag, invalid, listOf, text } from '../../kit/readers'
import { respondWith } from '../../kit/respond'
import { Assets } from './assets'
import { loadPage, untilSaved } from './pages'
import { SCRIPT } from './script'
import { type Found, pathOf, Site } from './site'

export interface WebrootOptions {
  /** The folder to serve. */
  root: string
  /** The page that a folder runs. With `static`, `index.html` comes next. Default: `'index.js'`. */
  index?: string | undefined
  /**
   * What answers 403, absolute or relative to `root`: files, folders, globs such as `*.sql`, or else prefixes such as
   * `draft-`.
   */
  forbids?: string | readonly string[] | undefined
  /** Files, folders, prefixes or globs whose scripts are for the browser, and never run on the server. */
  excludes?: string | readonly string[] | undefined
  /** Whether files that are no pages are served. Needs the package `send`. Default: `false`. */
  static?: boolean | undefined
  /** Whether those under 2 MB are kept in memory: `true` for up to 32 MB in all, or a size. Default: `false`. */
  cache?: boolean | number | string | undefined
}

/** A request handler that calls `next`, where there is one, for a path that it does not know. */
export type WebrootHandler = (request: IncomingMessage, response: ServerResponse, next?: () => void) => void

const DEFAULT_CACHE = 32 * 2 ** 20

/**
 * Serves a folder of pages: `/hello.js` runs the function that `hello.js` exports. A page that throws gets a 500. A
 * worker loads each page once, but tries again for one that failed to load or was being saved.
 */
export function webroot(options: WebrootOptions): WebrootHandler {
  const given = optionsOf('webroot', options, ['root', 'index', 'forbids', 'excludes', 'static', 'cache'])
  const root = text('webroot root', given.root)
  if (!root || !statSync(root, { throwIfNoEntry: false })?.isDirectory())
    throw invalid('webroot root', 'a folder', given.root)
  const index = text('webroot index', given.index) ?? 'index.js'
  if (/^\.|[/\\]/.test(index)) throw invalid('webroot index', "a file name such as 'index.js'", index)
  const servesFiles = flag('webroot static', given.static) ?? false
  const capacity = /^\s*(true|false|0)\s*$/i.test(String(given.cache))
    ? Number(flag('webroot cache', given.cache)) * DEFAULT_CACHE
    : (bytes('webroot cache', given.cache) ?? 0)
  const forbids = listOf('webroot forbids', given.forbids, text)
  const site = new Site(
    root,
    servesFiles ? [index, 'index.html'] : [index],
    forbids,
    listOf('webroot excludes', given.excludes, text),
  )
  const assets = servesFiles ? new Assets(site.root, capacity) : undefined
  /** By real path, so no URL can make it grow. A loaded page keeps serving whatever happens to its file. */
  const pages = new Map<string, Promise<unknown>>()

  async function find(path: string): Promise<Found | 403 | 404> {
    let found = 404 as Found | 403 | 404
    // Some editors save by moving the old file away first.
    await untilSaved(async () => {
      found = await site.find(path)
      const file = join(site.root, path)
      return found === 404 && !/(^|\/)\./.test(path) ? [SCRIPT.test(path) ? dirname(file) : file] : []
    })
    return found
  }

  function load({ path, file }: Found): Promise<unknown> {
    const loading = pages.get(path) ?? loadPage(file)
    pages.set(path, loading)
    const forget = (): boolean => pages.delete(path)
    loading.then((page) => typeof page === 'function' || forget(), forget)
    return loading
  }

  /** Resolves to whether the path is known. */
  async function answer(request: IncomingMessage, response: ServerResponse, path: string): Promise<boolean> {
    let loading = pages.get(path) ?? pages.get(path ? `${path}/${index}` : index)
    if (!loading) {
      const found = await find(path)
      if (found === 404) return false
      if (found === 403) respondWith(response, 403)
      else if (found.kind === 'page') loading = load(found)
      else if (assets && found.isIndex && path && !/^[^?#]*\/([?#]|$)/.test(request.url ?? ''))
        addSlash(request, response, path)
      else if (assets) assets.serve(request, response, found.path)
      else return false
    }
    if (!loading) return true
    const page = await loading
    if (typeof page === 'function') await page(request, response)
    return typeof page === 'function'
  }

  const { warnings } = site
  if (capacity > 0 && !servesFiles) warnings.push('webroot cache does nothing without static: true')
  // Most likely a variable that is not set. An empty list is taken as meant.
  if ('forbids' in given && forbids.length === 0 && [given.forbids].flat().length > 0)
    warnings.push('webroot forbids is empty, so nothing is forbidden; write [] if that is meant')
  return (request, response, next) => {
    // Not sooner: the cluster's log does not exist until throng() is called.
    for (const warning of warnings.splice(0)) processLog().once(warning)
    const path = pathOf(request.url ?? '/')
    if (path === 400) return respondWith(response, 400)
    answer(request, response, path).then(
      (known) => known || (next ? next() : respondWith(response, 404)),
      (error) => {
        processLog().error(`the page /${path} failed`, stackOf(error))
        respondWith(response, 500)
      },
    )
  }
}

/** So that the page's relative links lead into its folder. */
function addSlash(request: IncomingMessage & { baseUrl?: string }, response: ServerResponse, path: string): void {
  const query = /\?[^#]*/.exec(request.url ?? '')?.[0].replace(/[^!-~]/g, encodeURIComponent) ?? ''
  // Express tells where it has mounted this handler. One leading slash alone keeps the target on this site.
  const target = `/${request.baseUrl ?? ''}/${path.split('/').map(encodeURIComponent).join('/')}/`.replace(
    /[/\\]+/g,
    '/',
  )
  respondWith(response, 301, { Location: target + query })
}
