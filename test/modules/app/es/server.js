import 'dotenv/config'
import { setImmediate } from 'node:timers/promises'
import { start } from './app.js'

await setImmediate()
start(import.meta.main)
