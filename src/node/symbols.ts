// Node keeps some of an object's state under symbols that it does not export.

/** The symbol with that description among an object's own keys. */
export function symbolOn(object: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(object).find((symbol) => symbol.description === description)
}
