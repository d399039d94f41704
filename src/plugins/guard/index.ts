import type { Plugin } from '../../contract'
import { withGuards } from '../../kit/guards'
import { optionsOf } from '../../kit/known-options'
import { flag } from '../../kit/readers'
import { GUARD_CHANNEL } from '../../kit/requests'
import { replacer } from '../recycle'
import { handleErrors } from './errors'

export interface GuardOptions {
  /**
   * Whether a worker is replaced after an error in a request, which may have left its state unsound. That happens at
   * most every 5 s, and the worker stops as in a reload. Default: `true`.
   */
  replace?: boolean | undefined
  /**
   * Whether an error outside any request lets the requests in flight finish. A replacement starts at once, and the
   * worker runs its `onStop` hooks and exits 1 within `grace`. One with no connection simply crashes, unless an error
   * reporter needs time to send. If the app has an `uncaughtException` listener, that decides instead. Default: `true`.
   */
  drain?: boolean | undefined
}

/** The least time between two replacements, so that a route that always throws causes no fork storm. */
const REPLACE_PAUSE = 5000

/**
 * Keeps an uncaught error from costing other requests. The request that it came from gets a 500, or is cut off if its
 * response has begun. An error in an `upgrade` or HTTP/2 `stream` listener counts as outside any request.
 *
 * If the app survives an unhandled rejection, by a listener or a flag, it gets half a second to answer the request
 * itself.
 *
 * With a connection pool that uses callbacks, the wrong request may be blamed, and the right one would hang. So each
 * request that was open at an error gets a 500 if it is still unanswered just before the worker is gone. In a worker
 * that stays, it gets one after 30 s or `grace`, whichever is longer, unless it is an upload or its response has begun.
 * With `replace: false`, that wait is `grace` if the blamed request had been answered already.
 */
export function guard(options?: GuardOptions): Plugin {
  const given = optionsOf('guard', options, ['replace', 'drain'])
  const settings = {
    replace: flag('guard replace', given.replace) ?? true,
    drain: flag('guard drain', given.drain) ?? true,
  }
  return withGuards(settings, {
    name: 'guard',
    master(cluster) {
      const replace = replacer(cluster, () => REPLACE_PAUSE)
      cluster.channel<'failed'>(GUARD_CHANNEL).on((_, worker) => replace(worker, 'a request threw an error in it'))
    },
    worker: (self) => handleErrors(self, settings),
  })
}
