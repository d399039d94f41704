// The rules of docs/internals.md on who may use what, checked on the source.
const assert = require('node:assert/strict')
const fs = require('node:fs')
const { dirname, join, relative, resolve } = require('node:path')
const { test } = require('node:test')
const { ROOT } = require('../support/launch')

const SOURCE = join(ROOT, 'src')
const files = fs
  .readdirSync(SOURCE, { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .map((file) => {
    const code = fs.readFileSync(join(SOURCE, file), 'utf8').replace(/\/\*.*?\*\/|^\s*\/\/[^\n]*/gms, '')
    const imports = [...code.matchAll(/(?:from |(?<!: typeof )import\(|require\()'([^']*)'/g)].map(([, target]) =>
      target.startsWith('.') ? relative(SOURCE, resolve(SOURCE, dirname(file), target)) : target,
    )
    const own = imports.filter((target) =>
      /^(launcher|traffic|node\/|kit|plugins|http|cli|index|contract|protocol)/.test(target),
    )
    return { name: file.replace(/\.ts$/, ''), code, imports, own }
  })

/** By the first pattern that fits a file: what it may import besides the contract and kit. */
const LAYERS = [
  [/^(contract|kit\/)/, () => /^$/],
  [/^(node\/|protocol$)/, () => /^node\//],
  [/^launcher\/(master|worker)\//, (side) => new RegExp(`^(node/|launcher/(${side}/|[^/]+$))`)],
  [/^launcher\//, () => /^(node\/|launcher\/(?!master|worker))/],
  [
    /^traffic\/(master|worker)\//,
    (side) => new RegExp(`^(node/|launcher/(attachment|options|times)$|traffic/(${side}/|(?!master|worker)))`),
  ],
  [/^traffic\//, () => /^(node\/|traffic\/(?!master|worker))/],
  [/^index$/, () => /^(launcher|traffic)\//],
  // Its own folder, or another plugin's entry.
  [/^plugins\/([^/]+)/, (plugin) => new RegExp(`^(node/|plugins/(${plugin}/|[^/]+$))`)],
  [/^http\//, () => /^(node\/|http\/|traffic\/connections$|launcher\/times$)/],
  [/^cli\//, () => /^(node\/|cli\/|http\/|index(\.js)?$|plugins\/([^/]+$|control\/))/],
]

test('imports point down, and a plugin reaches the core through the contract alone', () => {
  for (const { name, own } of files) {
    const [pattern, allowed] = LAYERS.find(([layer]) => layer.test(name)) ?? assert.fail(`${name} is in no layer`)
    const forAll = /^(launcher|traffic)\//.test(name) ? /^(contract$|protocol$|kit\/)/ : /^(contract$|kit\/)/
    for (const target of own.filter((path) => !forAll.test(path))) {
      assert.match(target, allowed(name.match(pattern)[1]), `${name} imports ${target}`)
    }
  }
})

test('the launcher knows no socket and no HTTP, not even through a helper', () => {
  const reached = new Set(files.filter(({ name }) => name.startsWith('launcher/')))
  for (const { name, code, imports, own } of reached) {
    assert.deepEqual(
      [name, imports.filter((target) => /^(node:(net|https?|http2|tls)$|traffic)/.test(target))],
      [name, []],
    )
    assert.doesNotMatch(code, /builtin\('(net|http|tls)/, name)
    // The contract holds types alone.
    for (const file of files) if (own.includes(file.name) && file.name !== 'contract') reached.add(file)
  }
})

test("Node's private names appear in src/node alone", () => {
  for (const { name, code } of files.filter((file) => !file.name.startsWith('node/'))) {
    assert.doesNotMatch(code, /[.'"]_[a-z]|internalMessage|NODE_CLUSTER'|\.parser\b|onconnection|destroySoon/, name)
  }
})

test("neither a plugin nor kit changes node:cluster's settings", () => {
  for (const { name, code, imports } of files.filter((file) => /^(plugins|kit)\//.test(file.name))) {
    assert.doesNotMatch(code, /[cC]luster\.settings|\bsettings\b.*= nodeCluster|setup(Primary|Master)/, name)
    if (name.startsWith('kit/')) assert.ok(!imports.includes('node:cluster'), name)
  }
})

test('at most ten modules are loaded inline', () => {
  const inline = files.flatMap(({ name, code }) => [...code.matchAll(/\brequire\(['`]/g)].map(() => name))
  assert.ok(inline.length <= 10, inline.join(', '))
})

test('no import leads back to the file that it started from', () => {
  const byName = new Map(files.map((file) => [file.name, file]))
  const cleared = new Set()
  function follow(file, path) {
    assert.ok(!path.includes(file.name), [...path, file.name].join(' → '))
    if (cleared.has(file)) return
    for (const target of file.own.map((name) => name.replace(/\.js$/, '')))
      follow(byName.get(target) ?? byName.get(`${target}/index`) ?? assert.fail(target), [...path, file.name])
    cleared.add(file)
  }
  for (const file of files) follow(file, [])
})
