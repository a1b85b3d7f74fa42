#!/usr/bin/env node
import { CommanderError } from 'commander';
import { CustosError, codeOf, EXIT_STATUS, messageOf } from '../core/errors.js';
import { safeLines } from './output.js';
import { createProgram } from './program.js';

// `custos log | head` closes the pipe early, which is no failure.
process.stdout.on('error', (error) => process.exit(codeOf(error) === 'EPIPE' ? undefined : 1));

try {
  await createProgram().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    // A system error says what and where. Anything else is a fault of ours, and its stack is the useful part.
    const known = error instanceof CustosError || codeOf(error)?.startsWith('E') || !(error instanceof Error);
    process.stderr.write(safeLines(known ? messageOf(error) : String(error.stack)));
    process.exitCode = error instanceof CustosError ? EXIT_STATUS[error.code] : 1;
  }
}
// A pipe may still be taking our output. After that, nothing that a library has left open may keep us.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((resolve) => stream.write('', resolve))),
);
process.exit();
