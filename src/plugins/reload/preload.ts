// Node loads this in a successor before the entry file, so that the master hears even of an error in that file itself.
// It imports nothing of the package, whose version may not be the successor's.
import { writeSync } from 'node:fs'

/** The master stops reading when the trial is over, so no more is written than a pipe holds. */
const MOST = { errors: 4, characters: 4000 }

const fd = Number(process.env.THRONGED_ERRORS_FD)
if (fd) {
  // Neither is meant for the app's own children and threads.
  delete process.env.THRONGED_ERRORS_FD
  process.execArgv = process.execArgv.filter((flag) => flag !== `--require=${__filename}`)
  let written = 0
  process.on('uncaughtExceptionMonitor', (error) => {
    try {
      if (++written <= MOST.errors) writeSync(fd, `\0${String(error?.stack ?? error).slice(0, MOST.characters)}`)
    } catch {}
  })
}
