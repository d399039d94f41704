// What a schedule is made of: the cluster's settings, and the steps that happen to it. Each list begins with its
// plainest value, which is the one that fast-check shrinks towards.
const { inspect } = require('node:util')
const fc = require('fast-check')

const oneOf = fc.constantFrom
/** Mostly the plain value. */
const rarely = (plain, ...others) =>
  fc.oneof(
    { withCrossShrink: true },
    { weight: 3, arbitrary: fc.constant(plain) },
    { weight: 1, arbitrary: oneOf(...others) },
  )

const settings = fc.record({
  count: fc.integer({ min: 1, max: 3 }),
  /** Which slots have no port, and whether their function is a loop that never finishes. */
  jobs: rarely('none', 'slot 0', 'all'),
  jobsLoop: rarely(false, true),
  readyWhen: rarely('auto', 'ready', 'ready', 'listening', 'started'),
  lifetime: rarely(undefined, Infinity, 6000),
  grace: oneOf(5000, 250),
  /** How long a worker takes to stop. */
  drain: oneOf(10, 800, Infinity),
  heartbeat: rarely(false, true),
  /** Whether a poll that has both reads the exits before the messages. */
  exitsFirst: fc.boolean(),
  batch: oneOf(1, 2, Infinity),
  surge: oneOf(undefined, 0, 1, 2, 4),
  settle: oneOf(500, 0, 2000),
  probation: oneOf(0, 1500),
  check: oneOf(undefined, '/health'),
})

const failure = fc.record({
  failsAt: oneOf('set-up', 'start', 'warm-up'),
  failure: oneOf('crash', 'missing module', 'hang'),
})
/** How long an app that closes its server takes to listen again, and whether it listens on another port meanwhile. */
const closing = { closedFor: oneOf(Infinity, 30, 3000), hasOtherPort: oneOf(false, true) }
/** How the workers of a release behave, or one worker does. */
const behaviour = fc.oneof(
  fc.constant({}),
  failure,
  fc.record({ crashesAfter: oneOf(300, 1, 700, 3000) }),
  fc.constant({ failsCheck: true }),
  fc.record({ closesAfter: oneOf(450, 100, 1500), ...closing }),
  fc.record({ setUp: oneOf(20, 3000), failsAt: oneOf('set-up'), failure: oneOf('caught error') }),
  fc.record({ setUp: oneOf(600, 3000, 7000) }),
  fc.record({ setUp: oneOf(3000), failsAt: oneOf('set-up') }),
  fc.record({ failsInSlot: oneOf(1, 2) }),
)

/** Counts through the living workers, oldest first. */
const worker = fc.nat(4)
const kind = (name, weight, fields = {}) => ({
  weight,
  arbitrary: fc.record({ wait: oneOf(0, 1, 40, 100, 300, 500, 1200, 7000), does: fc.constant(name), ...fields }),
})
const step = fc.oneof(
  kind('reload', 8, { release: behaviour, addsPort: rarely(false, true) }),
  kind('crash', 4, { worker }),
  kind('stall', 5, { time: oneOf(700, 20, 3000, 12_000) }),
  kind('kill', 2, { worker }),
  kind('crash and drain', 1, { worker }),
  kind('leave', 2, { worker }),
  kind('disconnect', 2, { worker, request: oneOf(800, 7000, Infinity) }),
  kind('disconnect through Node', 2, { worker, request: oneOf(0, 800), answer: oneOf(400, 5) }),
  kind('disconnect under round-robin', 1, { worker, request: oneOf(800, 30_000) }),
  kind('close server', 1, { worker, ...closing }),
  kind('open extra server', 2, { worker, openFor: oneOf(100, 800, 4000) }),
  kind('hang', 1, { worker }),
  kind('recycle', 2, { worker }),
  kind('lag', 2, { worker, messages: oneOf(0, 5, 400), exit: oneOf(0, 5, 400) }),
  kind('next worker', 2, { app: behaviour }),
  kind('next fork fails', 1, { how: oneOf('error event', 'throws') }),
  kind('outage', 1, { time: oneOf(2000, 40_000) }),
  kind('scale', 2, { count: fc.nat(4) }),
  kind('stop', 1, { toWorkersToo: fc.boolean() }),
)

const schedule = fc
  .record({ settings, firstStepAt: oneOf(6000, 0, 50), steps: fc.array(step, { maxLength: 14, size: 'max' }) })
  // Without a port, a worker never meets this rule.
  .filter(({ settings }) => settings.readyWhen !== 'listening' || settings.jobs === 'none')

const inWords = (value) => inspect({ ...value }, { breakLength: Infinity })

module.exports = { schedule, inWords }
