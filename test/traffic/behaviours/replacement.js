// What changes between a worker and its replacement.
const { execFileSync } = require('node:child_process')
const { once } = require('node:events')
const fs = require('node:fs')
const { join } = require('node:path')
const tls = require('node:tls')
const { HOST, isRefused } = require('../../support/client')
const { certificateFiles, until } = require('../../support/launch')
const { needs } = require('../../support/needs')
const { crash, outcome } = require('./observe')

/** The first worker listens as `first` says, and its replacement as `second` does. */
const changing = (first, second, observe, both) => ({
  app: ({ throng, web }, { port, first, second }) =>
    throng(1, (id) => {
      const options = id === 1 ? first : second
      if (options.path) require('node:fs').rmSync(options.path, { force: true })
      web(options.path ? options : { port, ...options })
    }),
  data: { first, second },
  observe: (app, port) => crash(app).then(() => observe(app, port)),
  both,
})

const onBoth = (_app, port) => Promise.all([HOST, '::1'].map((host) => outcome({ host, port })))

/** Like `changing`, observed over IPv4 and IPv6. `more` is what else it needs. */
const changingOnBoth = (first, second, both, ...more) => ({
  ...changing(first, second, onBoth, both),
  skip: needs('ipv6', ...more),
})

const onFile = async ({ dir }) => [
  await outcome({ socketPath: join(dir, 'a.sock') }),
  fs.statSync(join(dir, 'a.sock')).mode & 0o002,
]

const keyed = (way) => ({
  app: ({ throng, web, handler, certificate, say }, { way }) =>
    throng(1, (id) => {
      const ticketKeys = Buffer.alloc(48, id)
      const server = require('node:https').createServer(
        { ...certificate(), ...(way === 'option' && { ticketKeys }) },
        handler,
      )
      if (way === 'method') server.setTicketKeys(ticketKeys)
      web(undefined, server).on('listening', () => say(`keys${id}`, server.getTicketKeys()[0]))
    }),
  data: { way },
  options: () => ({ files: certificateFiles() }),
  observe: (app) => crash(app).then(() => app.json('keys2')),
  both: 2,
})

const resuming = (random) => ({
  app: ({ throng, web, certificate, whoami }, { random }) =>
    throng(2, () => {
      const keys = random && { ticketKeys: require('node:crypto').randomBytes(48) }
      const answer = (socket) => socket.on('error', () => {}).write(String(whoami().id))
      web(undefined, require('node:tls').createServer({ ...certificate(), ...keys }, answer))
    }),
  data: { random },
  options: () => ({ files: certificateFiles() }),
  async observe(app) {
    await app.listening(2)
    const options = { port: app.port, host: HOST, rejectUnauthorized: false }
    // A session from one worker, resumed on the other.
    return until(async () => {
      const first = tls.connect(options).on('error', () => {})
      const [[session], [one]] = await Promise.all([once(first, 'session'), once(first, 'data')])
      const second = tls.connect({ ...options, session }).on('error', () => {})
      const [other] = await once(second, 'data')
      return String(one) !== String(other) && second.isSessionReused()
    })
  },
  both: true,
})

module.exports = {
  'ipv6Only is turned on': changingOnBoth({ host: '::' }, { host: '::', ipv6Only: true }, ['ECONNREFUSED', 200]),
  'ipv6Only is turned off': changingOnBoth({ host: '::', ipv6Only: true }, { host: '::' }, [200, 200]),
  'the host widens': changingOnBoth({ host: HOST }, {}, [200, 200]),
  'the host narrows': changingOnBoth({}, { host: HOST }, [200, 'ECONNREFUSED']),
  'a Unix socket is removed first': changing({ path: 'a.sock' }, { path: 'a.sock' }, onFile, [200, 0]),
  'writableAll is turned on': changing({ path: 'a.sock' }, { path: 'a.sock', writableAll: true }, onFile, [200, 2]),
  'writableAll is turned off': changing({ path: 'a.sock', writableAll: true }, { path: 'a.sock' }, onFile, [200, 0]),
  'the path changes': changing(
    { path: 'old.sock' },
    { path: 'a.sock' },
    (app) => until(() => !fs.existsSync(join(app.dir, 'old.sock'))).then(() => onFile(app)),
    [200, 0],
  ),
  'the backlog changes': {
    ...changing(
      { backlog: 11 },
      { backlog: 77 },
      (_app, port) => String(execFileSync('ss', ['-Hltn', `sport = :${port}`])).split(/\s+/)[2],
      '77',
    ),
    skip: needs('ss'),
  },
  'exclusive is turned on': changingOnBoth({}, { exclusive: true }, [200, 200]),
  'reusePort is turned on': changingOnBoth({}, { reusePort: true }, [200, 200], 'reusePort'),
  'new ticketKeys, as an option': keyed('option'),
  'new ticketKeys, by setTicketKeys()': keyed('method'),
  'ticket keys that Node made up are shared': resuming(false),
  'ticket keys that each worker made up are shared': resuming(true),

  'the mode of a Unix socket that is not removed first': {
    app: ({ throng, web }) => throng(1, (id) => web({ path: 'a.sock', writableAll: id > 1 })),
    observe: (app) => crash(app).then(() => onFile(app)),
    both: [200, 2],
  },

  'the replacement leaves one of two ports out': {
    app: ({ throng, web }, { port }) => throng(1, (id) => [id === 1 && web(port), web()]),
    async observe(app, port) {
      await crash(app, 3)
      return until(() => isRefused(port))
    },
    both: true,
  },

  'the lifetime is over, and only the other worker lives': {
    app: ({ throng, web }, { port }) =>
      throng({ count: 2, lifetime: 0, worker: (id) => web(id === 1 ? port : undefined) }),
    async observe(app, port) {
      process.kill((await app.listening(2)).find(({ id }) => id === 1).pid, 'SIGKILL')
      return until(() => isRefused(port))
    },
    both: true,
  },

  'a client that comes between the two': {
    app: ({ throng, web, gate, say }, { port }) =>
      throng(1, async (id) => web((id > 1 && (await gate(say('booting') ?? 'boot'))) || port)),
    async observe(app, port) {
      process.kill((await app.listening())[0].pid, 'SIGKILL')
      await app.line('booting')
      const refused = await isRefused(port)
      app.open('boot')
      await app.listening(2)
      return refused
    },
    listed: 'A port whose workers are all gone',
    throng: true,
    ours: false,
  },
}
