/**
 * Matches whole segments anywhere in a path with forward slashes, and everything below them. It knows `*`, `**` and `?`.
 * A path may be a client's URL, so this takes one pass over it for each token, where a RegExp would backtrack.
 */
export function globMatcher(glob: string): (path: string) => boolean {
  const tokens = glob.replace(/^\.\/|\/(\*\*)?$/g, '').match(/\*\*\/?|./gs) ?? []
  return (path) => {
    let ends = [true, ...path.split('').map((character) => character === '/')]
    for (const token of tokens) ends = endsAfter(token, ends, path)
    return ends.some((isEnd, at) => isEnd && (at === path.length || path[at] === '/'))
  }
}

/** `starts` says for each position in `path` whether `token` may begin there. The result says where it may end. */
function endsAfter(token: string, starts: boolean[], path: string): boolean[] {
  let hasBegun = false
  return starts.map((isStart, at) => {
    const previous = path[at - 1]
    if (!token.startsWith('*'))
      return starts[at - 1] === true && (token === '?' ? previous !== '/' : previous === token)
    hasBegun = isStart || (hasBegun && (token !== '*' || previous !== '/'))
    return token === '**/' ? isStart || (hasBegun && previous === '/') : hasBegun
  })
}
