import { quick } from '../../work.js'

export const POST = async () => Response.json(quick())
