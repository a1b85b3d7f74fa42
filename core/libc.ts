import { createRequire } from 'node:module';
import type Koffi from 'koffi';

let loaded: { koffi: typeof Koffi; library: ReturnType<typeof Koffi.load> } | undefined;

function load(): NonNullable<typeof loaded> {
  if (!loaded) {
    const koffi: typeof Koffi = createRequire(import.meta.url)('koffi');
    // A null path opens the running program, and so whichever C library it was linked with.
    loaded = { koffi, library: koffi.load(null) };
  }
  return loaded;
}

/** Binds a C library function that Node lacks. Nothing native is loaded until the first call. */
export function libc<Args extends unknown[], Result = number>(prototype: string): (...args: Args) => Result {
  let bound: ((...args: Args) => Result) | undefined;
  return (...args) => {
    bound ??= load().library.func(prototype) as (...args: Args) => Result;
    return bound(...args);
  };
}

/** The `errno` of the last call made through `libc`. */
export function errno(): number {
  return load().koffi.errno();
}
