/** Bun and Deno offer Node's documented parts, and at best imitate the rest. */
export function isNodeItself(): boolean {
  return !('bun' in process.versions || 'deno' in process.versions)
}
