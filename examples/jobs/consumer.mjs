import { once } from 'node:events'
import { Worker } from 'bullmq'
import { getSelf } from 'thronged'
import { sendMail } from './mail.mjs'

const worker = new Worker('mail', sendMail, { connection: { url: process.env.REDIS_URL } })
getSelf()?.onStop(() => worker.close()) // takes no more jobs, and waits for those that run
await once(worker, 'ready') // throws if Redis is down, or the password is wrong
getSelf()?.ready()
