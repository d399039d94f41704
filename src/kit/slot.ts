// How a worker learns its slot.

/** The master always sets this, since the app may have a use of its own for the variable that `slotVariable` names. */
export const SLOT_VARIABLE = 'THRONGED_SLOT'

/** NaN in a worker that the app has forked itself. An older master sets only WORKER_ID. */
export function ownSlot(): number {
  return Number(process.env[SLOT_VARIABLE] ?? process.env.WORKER_ID)
}
