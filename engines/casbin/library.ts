import { createRequire } from 'node:module';

/** Casbin's ES module build copies objects with a slow stand-in for the spread, once for each rule of each request. */
export const casbin: typeof import('casbin') = createRequire(import.meta.url)('casbin');
