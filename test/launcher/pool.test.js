// Drives the reconciler through any order of events, with made-up processes and a made-up clock.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { Pool } = require('../../dist/launcher/master')
const { fc, holds } = require('../support/property')

function world(count, respawn = { delay: 100, maxDelay: 10_000, giveUpAfter: Infinity }, lifetime = Infinity) {
  const timers = new Set()
  const state = { time: 0, alive: [], forks: [], ended: [], stopped: false }
  const pool = new Pool(
    {
      now: () => state.time,
      after(time, action) {
        const timer = { at: state.time + Math.max(1, time), action }
        timers.add(timer)
        return () => timers.delete(timer)
      },
      fork(slot, served) {
        assert.ok(!state.stopped, 'a fork after a stop')
        const member = { id: state.forks.push(state.time), slot, served, readyAt: undefined, going: false }
        state.alive.push(member)
        return member
      },
      retire(member) {
        member.going = true
      },
      end(trouble) {
        state.ended.push(trouble)
        state.stop()
      },
    },
    respawn,
  )
  pool.scale(count)
  pool.start(lifetime)
  return Object.assign(state, {
    pool,
    stop() {
      state.stopped = true
      pool.stop()
    },
    ready(member) {
      if (member.going || member.readyAt !== undefined) return
      member.readyAt = state.time
      member.record = { by: member.id }
      pool.asSuccessor(member)?.ready()
    },
    leave(member) {
      member.going = true
      pool.left(member)
    },
    exit(member, failed) {
      state.alive = state.alive.filter((other) => other !== member)
      pool.exited(member, 'exited', failed)
    },
    pass(time) {
      const end = state.time + time
      for (;;) {
        const [next] = [...timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at)
        state.time = next?.at ?? end
        if (!next) return
        timers.delete(next)
        next.action()
      }
    },
  })
}

const step = fc.record({
  kind: fc.oneof(
    {
      weight: 40,
      arbitrary: fc.constantFrom('ready', 'ready', 'leave', 'exit', 'crash', 'scale', 'replace', 'reload', 'wait'),
    },
    { weight: 1, arbitrary: fc.constant('stop') },
  ),
  pick: fc.nat(1000),
  time: fc.constantFrom(0, 1, 100, 600, 5000, 70_000),
})

test('any order of events ends with one lasting worker in each wanted slot', () =>
  holds(
    fc.integer({ min: 1, max: 4 }),
    fc.array(step, { maxLength: 80, size: 'max' }),
    fc.constantFrom(Infinity, 0),
    async (count, steps, surge) => {
      const cluster = world(count)
      const { pool } = cluster
      pool.surge = surge
      const lasting = () => cluster.alive.filter((member) => !member.going)
      let wanted = count
      let unsettled = 0
      const replace = (target, settle) => {
        unsettled++
        const done = () => unsettled--
        pool.replace(target, { timeout: 60_000, settle }).then(done, done)
      }
      for (const { kind, pick, time } of steps) {
        const member = cluster.alive[pick % cluster.alive.length]
        if (kind === 'wait') cluster.pass(time)
        if (kind === 'stop') cluster.stop()
        if (kind === 'scale') wanted = pick % 6
        if (kind === 'scale') pool.scale(wanted)
        if (kind === 'reload') for (let slot = 0; slot < wanted; slot++) replace({ slot }, time)
        if (member && kind === 'ready') cluster.ready(member)
        if (member && kind === 'leave') cluster.leave(member)
        if (member && (kind === 'exit' || kind === 'crash')) cluster.exit(member, kind === 'crash')
        if (member && kind === 'replace') replace(member, time)
        if (pick % 2) await new Promise(setImmediate)
        for (let slot = 0; slot < 6 && !cluster.stopped; slot++) {
          const inSlot = lasting().filter((other) => other.slot === slot && !pool.asSuccessor(other))
          assert.ok(inSlot.length <= (slot < wanted ? 1 : 0), `${inSlot.length} lasting workers in slot ${slot}`)
        }
      }
      for (let round = 0; round < 20; round++) {
        for (const member of lasting()) cluster.ready(member)
        if (surge === 0) for (const member of cluster.alive) if (member.going) cluster.exit(member, false)
        cluster.pass(20_000)
        await new Promise(setImmediate)
      }
      assert.equal(unsettled, 0)
      assert.deepEqual(cluster.ended, [])
      const slots = lasting().map(({ slot }) => slot)
      if (!cluster.stopped) assert.deepEqual(slots.sort(), [...Array(wanted).keys()])
    },
  ))

test('with surge 0, a slot never has two processes, also when its successor is refused', async () => {
  const cluster = world(1)
  const [old] = cluster.alive
  cluster.ready(old)
  cluster.pool.surge = 0
  const replacing = cluster.pool.replace(old, { timeout: 1000, settle: 0 })
  cluster.pass(5000)
  assert.deepEqual([cluster.alive, old.going], [[old], true])
  cluster.exit(old, false)
  const [successor] = cluster.alive
  cluster.pass(5000)
  await assert.rejects(replacing, /worker 2 was not ready within 1000 ms/)
  assert.deepEqual([cluster.alive, successor.going], [[successor], true])
  cluster.exit(successor, false)
  assert.deepEqual(
    cluster.alive.map(({ id, served }) => [id, served.by]),
    [[3, old.id]],
  )
})

test('the successor of a worker that is still booting follows the last one that was ready', () => {
  const cluster = world(1)
  const [first] = cluster.alive
  cluster.ready(first)
  cluster.exit(first, true)
  void cluster.pool.replace({ slot: 0 }, { timeout: 1000, settle: 0 })
  assert.deepEqual(
    cluster.alive.map(({ served }) => served.by),
    [first.id, first.id],
  )
})

test('a successor that was short of sockets at the end of `settle` settles anew once it listens again', () => {
  const cluster = world(1)
  const [old] = cluster.alive
  cluster.ready(old)
  void cluster.pool.replace(old, { timeout: 5000, settle: 500 })
  const successor = cluster.alive[1]
  cluster.ready(successor)
  successor.isShortOfSockets = true
  cluster.pass(2000)
  successor.isShortOfSockets = false
  cluster.pass(499)
  assert.equal(old.going, false)
  cluster.pass(101)
  assert.equal(old.going, true)
})

function crashAll(cluster, time) {
  for (let passed = 0; passed < time && !cluster.stopped; passed += 50) {
    cluster.pass(50)
    for (const member of cluster.alive) cluster.exit(member, true)
  }
}

test('a slot backs off, gives up on time, and says why', () => {
  const cluster = world(1, { delay: 100, maxDelay: 400, giveUpAfter: 1500 })
  crashAll(cluster, 60_000)
  assert.deepEqual(cluster.forks, [0, 50, 200, 400, 800, 1200, 1550])
  assert.deepEqual(cluster.ended, ['giving up: no worker has stayed up for 1500 ms; worker 7 exited'])
})

test('a slot is forgiven once a worker has stayed up', () => {
  const cluster = world(1, { delay: 100, maxDelay: 10_000, giveUpAfter: 20_000 })
  crashAll(cluster, 15_000)
  cluster.pass(10_000)
  cluster.ready(cluster.alive[0])
  cluster.pass(5000)
  cluster.exit(cluster.alive[0], true)
  assert.equal(cluster.forks.at(-1), cluster.time)
  crashAll(cluster, 15_000)
  assert.deepEqual(cluster.ended, [])
})

test('a bad slot beside a worker that is slow to boot never spins', () => {
  const cluster = world(2, { delay: 100, maxDelay: 1000, giveUpAfter: 2000 })
  for (let turn = 0; turn < 1000 && !cluster.stopped; turn++) {
    cluster.pass(10)
    for (const member of cluster.alive) if (member.slot === 1) cluster.exit(member, true)
  }
  assert.ok(cluster.forks.length < 12)
  assert.equal(cluster.ended.length, 1)
})

test('nothing is reforked after the lifetime, which ends only when it is over', () => {
  const cluster = world(1, { delay: 5000, maxDelay: 5000, giveUpAfter: Infinity }, 1000)
  crashAll(cluster, 950)
  assert.deepEqual(cluster.ended, [])
  cluster.pass(50)
  assert.deepEqual(cluster.ended, ['the lifetime is over, and worker 2 exited'])
})
