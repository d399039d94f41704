// Those of Node's own modules that are loaded on use. Each costs a process up to several milliseconds and some hundred
// kilobytes, and most processes never need it. Besides these, only the master's side, `ms`, `signal-exit` and the
// optional peers are loaded anywhere but at the top of a file.

interface Builtins {
  crypto: typeof import('node:crypto')
  dns: typeof import('node:dns')
  http: typeof import('node:http')
  http2: typeof import('node:http2')
  inspector: typeof import('node:inspector')
  module: typeof import('node:module')
  os: typeof import('node:os')
  perf_hooks: typeof import('node:perf_hooks')
  url: typeof import('node:url')
  util: typeof import('node:util')
  worker_threads: typeof import('node:worker_threads')
}

export function builtin<Name extends keyof Builtins>(name: Name): Builtins[Name] {
  // Before Node 22.3 there is only `require`, named here in a way that bundlers leave alone.
  return (process.getBuiltinModule?.(name) ?? Reflect.get(module, 'require').call(module, name)) as Builtins[Name]
}
