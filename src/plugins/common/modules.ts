import { defaultExport, importFile } from '../../load'

/** Resolves to what the CommonJS or ES module at `path` exports by default. */
export async function loadModule(path: string): Promise<unknown> {
  try {
    return defaultExport(require(path))
  } catch (error) {
    if (!/^ERR_REQUIRE_(ESM|ASYNC_MODULE)$/.test(String(Object(error).code))) throw error
    return defaultExport(await importFile(path))
  }
}
