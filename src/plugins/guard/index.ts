import type { Plugin } from '../../contract'
import { optionsOf } from '../../kit/known-options'
import { flag } from '../../kit/readers'
import { GUARD_CHANNEL } from '../../kit/requests'
import { replacer } from '../recycle'
import { handleErrors } from './errors'

export interface GuardOptions {
  /** Whether a worker is replaced after an error in a request, which may have left its state unsound. Default: `true`. */
  replace?: boolean | undefined
  /** Whether an error outside any request lets the requests in flight finish before the worker exits. Default: `true`. */
  drain?: boolean | undefined
}

/** The least time between two replacements, so that a route that always throws causes no fork storm. */
const REPLACE_PAUSE = 5000

/** Makes an exception in one request cost that request a 500, and one outside any request cost none. */
export function guard(options?: GuardOptions): Plugin {
  const given = optionsOf('guard', options, ['replace', 'drain'])
  const settings = {
    replace: flag('guard replace', given.replace) ?? true,
    drain: flag('guard drain', given.drain) ?? true,
  }
  return {
    name: 'guard',
    master(cluster) {
      const replace = replacer(cluster, () => REPLACE_PAUSE)
      cluster.channel<'failed'>(GUARD_CHANNEL).on((_, worker) => replace(worker, 'a request threw an error in it'))
    },
    worker: (self) => handleErrors(self, settings),
  }
}
