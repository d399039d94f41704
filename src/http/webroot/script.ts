/** The extension of a file that runs as a page, unless it is excluded. */
export const SCRIPT = /\.[cm]?js$/i
