import type { Command } from 'commander';
import { add, many } from './group.js';

/** Checking what was kept, and reaching it under control. */
export function addCustody(program: Command): void {
  add(program, 'verify [path]', 'check the data folder, or one log', () => import('../commands/verify.js'))
    .option('--key <vkey>', 'a trusted verifier key, or its file; replaces the keys folder', many)
    .option('--checkpoint <file>', 'a checkpoint kept elsewhere, which the log must still contain', many);
}
