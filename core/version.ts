import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const require = createRequire(import.meta.url);

export const VERSION: string = require('custos/package.json').version;

/** A file that ships in the package, by its path from the package's root. */
export function packageFile(path: string): string {
  return join(dirname(require.resolve('custos/package.json')), path);
}
