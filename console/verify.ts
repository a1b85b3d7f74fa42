import { existsSync } from 'node:fs';
import { messageOf } from '../core/errors.js';
import { CONSOLE, consoleFolder } from '../recorder/orders.js';
import { cosignedAt } from '../recorder/verify/cosignature.js';
import type { VerifierKey } from '../recorder/verify/note.js';
import { covers } from '../recorder/verify/summary.js';
import { type FoundLogs, type Kept, type Verified, verifyLogs } from '../recorder/verify-all.js';
import { auditVault, type VaultProblem, type VaultReport } from '../vault/audit.js';
import type { Store } from '../vault/s3/store.js';
import { State } from './state.js';
import { cosignedPath, readCosigned } from './witness/cosigners.js';

/** One line of what `verify` finds. */
export type Finding =
  | (Verified & { readonly witnessed?: number })
  | { readonly check: 'vault'; readonly ok: true; readonly masters: number; readonly awaited?: number }
  | ({ readonly check: 'vault'; readonly ok: false } & VaultProblem)
  | {
      readonly check: 'witness';
      readonly ok: true;
      readonly witness: string;
      readonly size: number;
      readonly time: string;
    }
  | { readonly check: 'witness'; readonly ok: false; readonly witness: string; readonly message: string }
  | {
      readonly check: 'alarm';
      readonly ok: false;
      readonly log: string;
      readonly kind: string;
      readonly message: string;
      readonly time: string;
    };

export interface Trust {
  readonly keys: readonly VerifierKey[] | undefined;
  readonly kept: readonly Kept[];
  readonly witnesses: readonly VerifierKey[];
}

/** Verifies the logs and, in a data folder, holds them to what the console has seen and the vault to them. */
export async function* verifyCustody(
  found: FoundLogs,
  { keys, kept, witnesses }: Trust,
  store?: Store,
): AsyncGenerator<Finding> {
  const folder = found.folders.get(CONSOLE);
  const cosigned = folder || found.named ? witnesses.map((key) => cosignatureOf(folder, key)) : [];
  const ofWitnesses = cosigned.flatMap(({ kept }) => kept ?? []);
  // The console's log is read first, since a writer's checkpoint can only have grown since it was witnessed.
  const state = found.named && folder ? await State.read(folder).catch(() => undefined) : undefined;
  const { witnessed, alarms, enrolled } = (state ?? new State()).tables;
  const seen = [...witnessed.values()].map(({ log, checkpoint }) => ({
    file: log,
    note: checkpoint,
    label: 'the checkpoint that the console witnessed',
  }));
  let ordered = state?.tables.ordered;
  for await (const result of verifyLogs(found, keys, [...kept, ...seen, ...ofWitnesses], enrolled)) {
    const unordered = (): number | undefined =>
      result.ok && found.named
        ? result.expired?.find((gap) => !covers(ordered?.get(result.origin) ?? [], gap))?.first
        : undefined;
    // The order may be newer than the first reading.
    if (unordered() !== undefined && folder)
      ordered = (await State.read(folder).catch(() => undefined))?.tables.ordered;
    const seq = unordered();
    if (seq !== undefined) {
      const message = `records from ${seq} on are said to have expired, but the console did not order all of that: they were removed`;
      yield { log: result.log, ok: false, fault: { kind: 'sequence', seq, message } };
    } else
      yield result.ok && witnessed.has(result.log) ? { ...result, witnessed: witnessed.get(result.log)?.size } : result;
  }
  if (found.named && !folder && existsSync(consoleFolder(found.dataDir)))
    yield {
      log: CONSOLE,
      ok: false,
      fault: { kind: 'checkpoint', message: 'a console has run here, and its log is gone' },
    };
  for (const alarm of alarms.values()) yield { check: 'alarm', ok: false, ...alarm };
  for (const { finding } of cosigned) yield finding;
  if (found.path !== found.dataDir) return;
  const { problems, ...counts } = await auditVault(found.dataDir, store).catch(
    (error: unknown): VaultReport => ({
      masters: 0,
      problems: [
        { kind: 'unreadable', file: found.dataDir, message: `the vault cannot be checked: ${messageOf(error)}` },
      ],
    }),
  );
  for (const problem of problems) yield { check: 'vault', ok: false, ...problem };
  if (problems.length === 0 && (counts.masters > 0 || counts.awaited)) yield { check: 'vault', ok: true, ...counts };
}

function cosignatureOf(folder: string | undefined, key: VerifierKey): { finding: Finding; kept?: Kept } {
  const about = { check: 'witness', witness: key.name } as const;
  const note = folder && readCosigned(folder, key);
  const seconds = note ? cosignedAt(note, key) : undefined;
  if (!folder || !note)
    return { finding: { ...about, ok: false, message: "it has cosigned none of the console's checkpoints" } };
  const file = cosignedPath(folder, key);
  if (seconds === undefined)
    return { finding: { ...about, ok: false, message: `${file} holds no good cosignature of it` } };
  return {
    finding: { ...about, ok: true, size: Number(note.split('\n')[1]), time: new Date(seconds * 1000).toISOString() },
    kept: { file, note, label: `the checkpoint that ${key.name} cosigned` },
  };
}
