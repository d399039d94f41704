import { peerError } from '../../kit/modules'

export function loadPromClient(): typeof import('prom-client') {
  try {
    return require('prom-client')
  } catch (error) {
    throw peerError('prom-client', 'a metrics port', error)
  }
}
