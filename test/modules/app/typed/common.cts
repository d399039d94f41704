// Only compiled: the same names have types in CommonJS.
import thronged = require('thronged')

const slot: number | undefined = thronged.getSelf()?.slot
const same: typeof thronged = thronged.throng
same({ worker: new URL('file:///server.js'), count: slot })
// @ts-expect-error: there may be no worker.
thronged.getSelf().ready()
