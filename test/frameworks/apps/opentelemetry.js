const { getNodeAutoInstrumentations } = require('@opentelemetry/auto-instrumentations-node')
const { NodeSDK, tracing } = require('@opentelemetry/sdk-node')
const { handler, hook } = require('./work')

const traceExporter = new tracing.InMemorySpanExporter()
const { export: keep } = traceExporter
traceExporter.export = (spans, done) => {
  if (spans.some(({ attributes }) => Object.values(attributes).includes('/slow'))) console.log('slow was traced')
  keep.call(traceExporter, [], done)
}
// Without detectors, which would ask the cloud providers' metadata addresses.
const sdk = new NodeSDK({ traceExporter, resourceDetectors: [], instrumentations: [getNodeAutoInstrumentations()] })
sdk.start()

require('node:http').createServer(handler).listen(process.env.PORT)

process.on('SIGTERM', () =>
  sdk
    .shutdown()
    .then(hook)
    .finally(() => process.exit(0)),
)
