// Waits for a cluster to serve, or for its master to exit.

import { resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../kit/attempt'
import { now } from '../../kit/clock'
import { readText } from '../../kit/files'
import { type ClusterSelector, choose, unitPid } from './choose'
import { ask, askStatus, TimeoutFailure } from './client'
import { discover, greet, HELLO_TIMEOUT, type Master } from './discover'
import { readySlots } from './display'
import { EXIT, Failure } from './failure'

const POLL_INTERVAL = 50
/** A master gets this long to answer, however little is left of --timeout, so that `--timeout 0` checks once. */
const MIN_ANSWER_TIME = 1000

/** A process that has exited, but that its parent has not reaped yet, is not alive. */
export function isAlive(pid: number): boolean {
  return codeOf(() => process.kill(pid, 0)) !== 'ESRCH' && !/^State:\s+Z/m.test(readText(`/proc/${pid}/status`))
}

export class Waiter {
  private readonly deadline: number

  constructor(private readonly timeout: number) {
    this.deadline = now() + timeout
  }

  /** Looks for the master until it exists. One that is stopping is passed over, since a restart may follow. */
  async untilFound(target: ClusterSelector): Promise<Master> {
    const expectedPid = target.pid ?? (target.socket ? undefined : unitPid())
    for (; ; await sleep(POLL_INTERVAL)) {
      try {
        return await this.find(target)
      } catch (error) {
        if (!(error instanceof Failure) || error.exitCode === EXIT.usage) throw error
        if (expectedPid !== undefined && !isAlive(expectedPid))
          throw new Failure(`the cluster stopped before it served: process ${expectedPid} has exited; see its log`)
        if (now() >= this.deadline) throw this.timedOut(error.message, error.exitCode, error.detail)
      }
    }
  }

  async untilServing({ socket, revision }: Master): Promise<void> {
    let lastCrash: string | undefined
    const onStep = (crash: string): void => {
      lastCrash = crash
    }
    try {
      if (revision) await ask(socket, { command: 'wait' }, { onStep, timeout: this.timeLeft() })
      else await this.untilSlotsReady(socket)
    } catch (error) {
      if (error instanceof TimeoutFailure) throw this.timedOut(lastCrash ?? 'its workers are still starting')
      if (Object(error).exitCode !== EXIT.noCluster) throw error
      throw new Failure('the cluster stopped before it served; see its log')
    }
  }

  private async find(target: ClusterSelector): Promise<Master> {
    const { pid, socket } = target
    const timeout = Math.min(this.timeLeft(), HELLO_TIMEOUT)
    if (socket) {
      const master = await greet(resolve(socket), timeout)
      if (master.stopping) throw new Failure('the cluster is stopping')
      return master
    }
    const found = await discover(pid, timeout)
    return choose({ ...found, masters: found.masters.filter(({ stopping }) => !stopping) }, target)
  }

  /** For a master without the `wait` command, which cannot tell whether its ready workers listen. */
  private async untilSlotsReady(socket: string): Promise<void> {
    for (; ; await sleep(POLL_INTERVAL)) {
      const status = await askStatus(socket, this.timeLeft())
      if (status.count > 0 && readySlots(status) >= status.count) return
      if (now() >= this.deadline) throw this.timedOut(`${readySlots(status)} of ${status.count} workers are ready`)
    }
  }

  private timeLeft(): number {
    return Math.max(Math.ceil(this.deadline - now()), MIN_ANSWER_TIME)
  }

  private timedOut(reason: string, exitCode?: number, detail?: string): Failure {
    return new Failure(`the cluster did not serve within ${this.timeout} ms: ${reason}`, exitCode, detail)
  }
}
