import { after } from 'next/server'
import { hook, slow } from '../../../work.js'

export async function POST() {
  // Next.js has no shutdown hook. What it promises is that this runs before the server exits.
  after(hook)
  return Response.json(await slow())
}
