import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../core/programs.js';

export const ROOT = join(import.meta.dirname, '../..');
export const VECTORS = process.env.CUSTOS_VECTORS ?? join(ROOT, '../shared/vectors');

const YAMA = '/proc/sys/kernel/yama/ptrace_scope';

const SPECIAL = {
  linux: () => process.platform === 'linux',
  // Under Yama, only root or an ancestor may read a process's memory.
  ptrace: () => SPECIAL.root() || (SPECIAL.linux() && !(existsSync(YAMA) && Number(readFileSync(YAMA, 'utf8')) > 0)),
  root: () => process.platform === 'linux' && process.getuid?.() === 0,
};

/** Options for a test that needs Linux, root or outside programs. It skips with the reason, except in CI. */
export function needs(...wanted: string[]) {
  const missing = wanted.filter((each) => !(SPECIAL[each]?.() ?? findProgram(each)));
  if (missing.length === 0) return {};
  if (process.env.CUSTOS_NO_SKIPS) throw new Error(`This run may not skip, and lacks ${missing.join(', ')}.`);
  return { skip: `needs ${missing.join(', ')}` };
}

/** Options for a test of public vectors, which are not part of the repository. */
export function needsVectors(set: string) {
  return existsSync(join(VECTORS, set)) ? {} : { skip: `needs the ${set} vectors: set CUSTOS_VECTORS to their folder` };
}
