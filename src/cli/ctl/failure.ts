// How throngctl fails.

export const EXIT = { failed: 1, usage: 2, noCluster: 3 }

/** An error with the exit code that it causes. `detail` is printed below the message, indented. */
export class Failure extends Error {
  constructor(
    message: string,
    readonly exitCode = EXIT.failed,
    readonly detail?: string | undefined,
  ) {
    super(message)
  }
}
