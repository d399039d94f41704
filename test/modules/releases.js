// Two releases of the app in ./app, each installed from the packed tarball by a package manager.
const { execFile } = require('node:child_process')
const fs = require('node:fs')
const { join } = require('node:path')
const { promisify } = require('node:util')
const { ROOT, write } = require('../support/launch')

const bin = (path) => [process.execPath, join(__dirname, 'node_modules', path)]
const [PNPM, YARN_1, YARN_4] = ['pnpm/bin/pnpm.mjs', 'yarn/bin/yarn.js', '@yarnpkg/cli-dist/bin/yarn.js'].map(bin)

async function sh(cwd, [command, ...args], env) {
  try {
    return (await promisify(execFile)(command, args, { cwd, env: { ...process.env, ...env } })).stdout.trim()
  } catch (error) {
    throw new Error(`${command} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`)
  }
}

/** Each installs in `dir`, and keeps what it downloads in `cache`. Both Yarns have to be told npm's registry. */
const INSTALL = {
  npm: (dir) => sh(dir, ['npm', 'install', '--prefer-offline', '--no-audit']),
  pnpm: (dir, cache) =>
    sh(dir, [...PNPM, 'install', '--prefer-offline', `--store-dir=${cache}`, `--config.cache-dir=${cache}`]),
  'Yarn 1': (dir, cache, registry) =>
    sh(dir, [...YARN_1, 'install', '--prefer-offline', '--cache-folder', cache], { YARN_REGISTRY: registry }),
  'Yarn 4'(dir, globalFolder, npmRegistryServer) {
    const unsafeHttpWhitelist = [new URL(npmRegistryServer).hostname]
    const settings = { globalFolder, npmRegistryServer, unsafeHttpWhitelist, enableTelemetry: false }
    write(dir, '.yarnrc.yml', JSON.stringify(settings))
    write(dir, 'yarn.lock', '')
    return sh(dir, [...YARN_4, 'install', '--no-immutable'])
  },
}

/** Packs the build that is in dist. Resolves to what `installReleases` needs. */
async function pack(scratch) {
  const [name, registry] = await Promise.all([
    sh(ROOT, ['npm', 'pack', '--silent', '--ignore-scripts', '--pack-destination', scratch]),
    sh(ROOT, ['npm', 'config', 'get', 'registry']),
  ])
  return { scratch, tarball: join(scratch, name), registry }
}

/** The second has another .env, and another version of a peer of thronged's. Resolves to their folders. */
async function installReleases(manager, { scratch, tarball, registry }) {
  const releases = []
  for (const [word, send] of Object.entries({ one: '1.2.0', two: '1.2.1' })) {
    const dir = join(scratch, manager, word)
    const dependencies = { thronged: `file:${tarball}`, dotenv: '18.0.10', send }
    fs.cpSync(join(__dirname, 'app'), dir, { recursive: true })
    write(dir, 'package.json', JSON.stringify({ name: 'app', private: true, type: 'module', dependencies }))
    write(dir, '.env', `WORD=${word}\n`)
    await INSTALL[manager](dir, join(scratch, manager, 'cache'), registry)
    releases.push(dir)
  }
  return releases
}

/** Checks the types of ./typed in a release, and compiles it to ./built. */
async function build(dir) {
  const flags = '--strict --module node20 --rewriteRelativeImportExtensions --types node --outDir built'.split(' ')
  const tsc = [join(ROOT, 'node_modules/.bin/tsc'), ...flags, '--typeRoots', join(ROOT, 'node_modules/@types')]
  await sh(dir, [...tsc, 'typed/index.ts', 'typed/common.cts'])
}

module.exports = { YARN_4, pack, installReleases, build }
