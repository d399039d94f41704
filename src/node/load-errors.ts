// Tells the errors of code that cannot be loaded from those that may pass.
// Undocumented: the names of Node's own files in a stack, and the line of source that it puts before a syntax error's.

const CODES =
  /^(ERR_)?MODULE_NOT_FOUND$|^ERR_(REQUIRE_(ESM|ASYNC_MODULE)|UNKNOWN_(FILE_EXTENSION|BUILTIN_MODULE)|DLOPEN_FAILED|PACKAGE_|INVALID_(PACKAGE_|MODULE_SPECIFIER|TYPESCRIPT_)|UNSUPPORTED_(DIR_IMPORT|TYPESCRIPT_|NODE_MODULES_))/

export function isLoadError(code: string, stack: string): boolean {
  if (CODES.test(code) || /^ReferenceError: .* in ES module scope/m.test(stack)) return true
  // `JSON.parse` throws these too, perhaps over what a service has answered, so it matters who threw it.
  const thrower = stack.match(/^ +at (?!.*<anonymous>\)$).*/m)?.[0] ?? ''
  return /^SyntaxError\b/m.test(stack) && /node:internal\/(modules|vm)/.test(thrower)
}

/** The file and line of a syntax error, where Node gives them. */
export function placeOfSyntaxError(stack: string): string | undefined {
  return /^(.+:\d+)\n.*\n.*\n+SyntaxError/.exec(stack)?.[1]
}
