// Stands for a real job.
import { setTimeout as sleep } from 'node:timers/promises'

export async function sendMail(job) {
  console.log(`sending mail ${job.id}`)
  await sleep(2000)
  console.log(`sent mail ${job.id}`)
}
