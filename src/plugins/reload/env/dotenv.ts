// Runs in the master: `.env`, where only the master loads it, with the dotenv package. It then counts as a named file.
import { attempt } from '../../../kit/attempt'
import { nodeRequire } from '../../../kit/modules'
import type { Values } from './values'

/** The app's own dotenv, if the master has loaded it. */
function findParser(): ((bytes: Buffer) => Values) | undefined {
  return Object.entries(attempt(() => nodeRequire().cache) ?? {})
    .filter(([path]) => /[/\\]node_modules[/\\]dotenv[/\\]/.test(path))
    .map(([, module]) => module?.exports?.parse)
    .find((parse) => typeof parse === 'function')
}

/** Empty unless the master has loaded dotenv. `content` is from `contentOf`. */
export function parseWithDotenv(content: string): Values {
  return (content && findParser()?.(Buffer.from(content, 'latin1'))) || {}
}
