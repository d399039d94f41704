const WILDCARDS: Record<string, string> = { '**/': '(.*/)?', '**': '.*', '*': '[^/]*', '?': '[^/]' }

/** Matches a path, with forward slashes, that has a part named by `glob`, at any depth. It knows `*`, `**` and `?`. */
export function globPattern(glob: string): RegExp {
  const bare = glob.replace(/^\.\/|\/(\*\*)?$/g, '')
  const body = bare.replace(/\*\*\/?|[*?.+^$(){}|[\]\\]/g, (token) => WILDCARDS[token] ?? `\\${token}`)
  return new RegExp(`(^|/)${body}(/|$)`, 's')
}
