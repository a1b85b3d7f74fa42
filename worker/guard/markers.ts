import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Death, runFolder } from './protocol.js';

/** A freeze that only the guard knows of would outlive a guard that dies. So it is marked until an incident has it. */
export function markFreeze(dataDir: string, death: Death, alone: boolean): void {
  const path = join(runFolder(dataDir), `frozen-${death.target.main.pid}.json`);
  try {
    if (alone) writeFileSync(path, JSON.stringify(death));
    else rmSync(path, { force: true });
  } catch {
    // A full disk must not keep the workload from being frozen.
  }
}

/** The deaths that an earlier guard left marked. Their marks are removed. */
export function takeMarkedFreezes(dataDir: string): Death[] {
  const names = readdirSync(runFolder(dataDir)).filter((name) => name.startsWith('frozen-'));
  return names.flatMap((name): Death[] => {
    const path = join(runFolder(dataDir), name);
    const text = readFileSync(path, 'utf8');
    rmSync(path);
    return text.endsWith('}') ? [JSON.parse(text)] : [];
  });
}
