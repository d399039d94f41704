// Reads `forbids` and `excludes`. They guard something, so a rule covers all that it can be taken to mean, or is refused.

import { existsSync, readdirSync, realpathSync } from 'node:fs'
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from 'node:path'
import { attempt } from '../../kit/attempt'
import { globMatcher } from '../../kit/glob'
import { invalid, show } from '../../kit/readers'

/** From the root, with forward slashes. */
export function pathWithin(root: string, file: string): string {
  return relative(root, file).replaceAll(sep, '/')
}

export function matcherOf(
  option: 'forbids' | 'excludes',
  rules: string[],
  givenRoot: string,
  warnings: string[],
): (path: string) => boolean {
  const root = realpathSync.native(givenRoot)
  // A script that is excluded is sent as text, so that option must not cover more than it says.
  const fold = (path: string): string => (option === 'forbids' ? path.normalize().toLowerCase() : path.normalize())
  const exists = (path: string): boolean => existsSync(join(root, path))

  /** The paths that a rule may mean: it can be written from the root, from the working directory, or as absolute. */
  function meaningsOf(rule: string): string[] {
    const isInside = (path: string): boolean => !/^\.\.(\/|$)/.test(path) && !isAbsolute(path)
    const fromRoot = pathWithin(root, join(root, rule))
    const fromOutside = [resolve(givenRoot), root]
      .flatMap((base) => [pathWithin(base, resolve(rule)), pathWithin(base, resolve(base, rule))])
      .filter((path) => path !== fromRoot && isInside(path))
    const isUnambiguous =
      exists(fromRoot) && isInside(fromRoot) && (option === 'excludes' || resolve(rule) === resolve(givenRoot))
    return [fromRoot, ...(isUnambiguous ? [] : fromOutside)].filter(isInside)
  }

  function testsFor(rule: string): ((path: string) => boolean)[] {
    const refuse = (expected: string): Error => invalid(`each of webroot ${option}`, expected, rule)
    // Hidden files are never served anyway, so this is an extension.
    if (/^\.\w+$/.test(rule)) return testsFor(`*${rule}`)
    const meanings = meaningsOf(rule)
    if (meanings.length === 0) throw refuse('a path inside root')
    if (!meanings.some(exists)) {
      if (/^[!^]|[{}[\]|,;]|\$$|:\/\//.test(rule)) throw refuse('one path, or a glob with *, ** and ? alone')
      if (/^["'`‘“]|["'`’”]$/.test(rule)) throw refuse('written without quotes')
      const plain = attempt(() => decodeURIComponent(rule.replaceAll('\\', '/'))) ?? rule
      if (plain !== rule) return testsFor(plain)
      if (option === 'excludes' && meanings.some(existsInOtherCase))
        throw refuse('written in the letter case of its file')
      if (!/[*?]/.test(rule) && !meanings.some(beginsName))
        warnings.push(`webroot ${option} has ${show(rule)}, but no name in root begins so; is it mistyped?`)
    }
    return meanings.flatMap((meaning) => {
      if (!exists(meaning) && /[*?]/.test(meaning)) return globMatcher(fold(meaning))
      // A rule that names a file or folder covers that alone. Any other is a prefix.
      const prefixes = exists(meaning)
        ? [meaning, pathWithin(root, realpathSync.native(join(root, meaning)))].map((name) => name && `${name}/`)
        : [rule.endsWith('/') ? `${meaning}/` : meaning]
      return prefixes.map((prefix) => (path: string) => `${path}/`.startsWith(fold(prefix)))
    })
  }

  function beginsName(path: string): boolean {
    const names = attempt(() => readdirSync(join(root, dirname(path)))) ?? []
    return existsInOtherCase(path) || names.some((name) => fold(name).startsWith(fold(basename(path))))
  }

  function existsInOtherCase(path: string): boolean {
    let folder: string | undefined = root
    for (const part of path.toLowerCase().split('/')) {
      const above: string | undefined = folder
      const name: string | undefined =
        above && attempt(() => readdirSync(above))?.find((one) => one.toLowerCase() === part)
      folder = above && name && join(above, name)
    }
    return Boolean(folder)
  }

  const tests = rules.flatMap(testsFor)
  return (path) => {
    const folded = fold(path)
    return tests.some((test) => test(folded))
  }
}
