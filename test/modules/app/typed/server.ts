import 'dotenv/config'
import { setImmediate } from 'node:timers/promises'
import { start } from './app.ts'

await setImmediate()
start((import.meta as { main?: boolean }).main)
