// A reporter for `node --test` that writes the reason of each skipped test on a line of its own.
module.exports = async function* skipReporter(events) {
  for await (const { type, data } of events) {
    if (type === 'test:pass' && data.skip) yield `${data.skip === true ? 'no reason given' : data.skip}\n`
  }
}
