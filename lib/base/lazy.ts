import { LastgoodError, messageOf } from "./errors.ts";

/** In a browser, an import is a download. If that fails, it says nothing against the version that needed it. */
export function loadModule<Module>(importing: Promise<Module>): Promise<Module> {
  return importing.catch((cause) => {
    throw new LastgoodError("UNAVAILABLE", `Cannot load a part of lastgood: ${messageOf(cause)}`, {
      cause,
    });
  });
}
