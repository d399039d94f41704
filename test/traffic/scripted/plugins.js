// The comparison with plain `node`, for an app that has plugins on or runs under the command.
const { join } = require('node:path')
const { ROOT } = require('../../support/launch')
const { STATES, assertSame, play, start } = require('./compare')

/** The options with which each plugin has work to do on every request, if it ever has. */
const PLUGINS = {
  reload: {},
  watch: { paths: 'server.js' },
  heartbeat: {},
  recycle: { memory: '8GB', requests: 1e9 },
  health: { port: 0, host: '127.0.0.1' },
  metrics: { port: 0 },
  guard: {},
  messaging: {},
  sticky: {},
  identity: { name: 'scripted' },
  reap: {},
  control: {},
}

const launcher = ({ throng }, options) => {
  const plugins = Object.entries(options).map(([name, given]) => require(`thronged/${name}`)[name](given))
  throng({ count: 2, grace: Infinity, handlers: 'first', worker: './server.js', plugins })
}

/** guard gives each response an `emit` of its own, as its page says. */
const withoutOwnEmit = (seen) =>
  JSON.parse(JSON.stringify(seen), (key, value) =>
    key === 'methods' ? value.filter((name) => name !== 'emit') : value,
  )

async function compare(t, cases, control, { app, options, hasGuard, hasSticky }) {
  for (const [name, state] of Object.entries(STATES)) {
    // sticky decides where each client goes, so the balancer has nothing to do.
    if (hasSticky && state.env?.UNEVEN) continue
    await t.test(name, async (t) => {
      const running = await start(t, app, { workers: 2, env: state.env, ...options })
      await state.enter(t, running)
      assertSame(cases, await play(running, cases), control, state, hasGuard ? withoutOwnEmit : undefined)
    })
  }
}

/** `plugins` has the options of each plugin, by its name. */
function compareWithPlugins(t, cases, control, plugins) {
  const setup = { app: launcher, options: { data: plugins } }
  return compare(t, cases, control, { ...setup, hasGuard: 'guard' in plugins, hasSticky: 'sticky' in plugins })
}

function compareUnderCommand(t, cases, control) {
  const args = ['server.js', '--workers', '2', '--grace', '1h', '--handlers', 'first']
  const app = `require(${JSON.stringify(join(ROOT, 'dist/cli/main.js'))})`
  return compare(t, cases, control, { app, options: { args }, hasGuard: true })
}

module.exports = { PLUGINS, launcher, compareWithPlugins, compareUnderCommand }
