// Runs in a worker: loads an app that has no launcher code, and listens for it unless it does so itself.

import { basename } from 'node:path'
import type { Self } from '../contract'
import { fileOfModule } from '../kit/modules'
import { loadMain } from '../node/main-module'
import { servableOf } from './exported'
import type { Command } from './flags'
import { AppPort } from './port'

export async function runApp(file: string, command: Command, self: Self): Promise<void> {
  process.argv.splice(2, Infinity, ...command.appArgs)
  const port = new AppPort(command, self)
  const servable = servableOf(await loadMain(fileOfModule(file) ?? file, self.signal), self.log)
  if (command.listen && !servable && !port.appListens())
    throw new Error(`thronged: --listen needs ${basename(file)} to export a server, a request handler or an app`)
  if (!servable || command.listen === false) return
  if (command.listen || (await port.leavesListeningToCommand(servable, basename(file)))) await port.listenFor(servable)
}
