const assert = require('node:assert/strict')
const { test } = require('node:test')
const { Collection } = require('../../dist/kit/collection')
const { fc, holds } = require('../support/property')

test('a collection holds what a Set would, and uses no more indexes than it has held at once', () => {
  const step = fc.tuple(fc.constantFrom('add', 'add', 'remove', 'removeWhere'), fc.nat(20))
  return holds(fc.array(step, { size: 'medium' }), (steps) => {
    const [collection, control, added] = [new Collection(), new Set(), []]
    let most = 0
    for (const [action, number] of steps) {
      if (action === 'add') {
        const item = { order: added.length }
        most = Math.max(most, control.add(item).size)
        added.push([item, collection.add(item)])
        assert.ok(added.at(-1)[1] < most)
      } else if (action === 'remove' && added[number]) {
        // It may be gone already, and its index be another item's.
        collection.remove(...added[number])
        control.delete(added[number][0])
      } else if (action === 'removeWhere') {
        const isGone = ({ order }) => order % 4 === number % 4
        collection.removeWhere(isGone)
        for (const item of control) if (isGone(item)) control.delete(item)
      }
      assert.deepEqual(
        collection.list().sort((a, b) => a.order - b.order),
        [...control],
      )
    }
  })
})
