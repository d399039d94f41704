const assert = require('node:assert/strict')
const { test } = require('node:test')
const { defaultCount } = require('../../dist/launcher/master')
const { fc, holds } = require('../support/property')

const machine = (cpus, files, env = {}) => ({ env, cpus: () => cpus, read: (path) => files[path] ?? '' })

test('the count is the least quota of a cgroup and those above it, rounded up', () =>
  holds(
    fc.integer({ min: 1, max: 64 }),
    fc.array(fc.nat(3_000_000), { minLength: 3, maxLength: 3 }),
    (cpus, quotas) => {
      const expected = Math.min(cpus, ...quotas.filter(Boolean).map((quota) => Math.ceil(quota / 100_000)))
      const v2 = { '/proc/self/cgroup': '0::/pod/app\n' }
      const v1 = { '/proc/self/cgroup': '5:cpuset:/other\n4:cpu,cpuacct:/pod/app\n' }
      for (const [depth, folder] of ['', '/pod', '/pod/app'].entries()) {
        v2[`/sys/fs/cgroup${folder}/cpu.max`] = `${quotas[depth] || 'max'} 100000\n`
        v1[`/sys/fs/cgroup/cpu${folder}/cpu.cfs_quota_us`] = `${quotas[depth] || -1}\n`
        v1[`/sys/fs/cgroup/cpu${folder}/cpu.cfs_period_us`] = '100000\n'
      }
      assert.deepEqual([defaultCount(machine(cpus, v2)), defaultCount(machine(cpus, v1))], [expected, expected])
    },
  ))

test('WEB_MEMORY caps the count by the memory limit', () => {
  const limited = (bytes, WEB_MEMORY) =>
    defaultCount(machine(16, { '/sys/fs/cgroup/memory.max': bytes }, { WEB_MEMORY }))
  assert.equal(limited(`${2 ** 31}\n`, '512'), 4)
  assert.equal(limited(`${2 ** 31}\n`, ' 600MB\r'), 3)
  assert.equal(limited(`${2 ** 31}\n`, undefined), 16)
  assert.equal(limited('max\n', '512'), 16)
  assert.throws(() => limited('max', 'much'), /WEB_MEMORY .* but is 'much'/)
  assert.throws(() => defaultCount(machine(2000, {})), /the number of CPUs .* but is 2000/)
})
