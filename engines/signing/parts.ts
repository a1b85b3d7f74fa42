import canonicalize from 'canonicalize';
import type { FieldPath } from '../../core/config/document.js';
import type { Config } from '../../core/config/load.js';
import { sha256 } from '../../core/ids.js';

export type Process = 'gateway' | 'worker' | 'console';

/**
 * The parts of a configuration that signatures cover, and the processes that go by each. `*` stands
 * for every key. A part that is absent is not listed, so a new line here leaves old signatures good.
 */
const SIGNED: Readonly<Record<string, readonly Process[]>> = {
  signing: ['gateway', 'worker', 'console'],
  classes: ['gateway', 'worker', 'console'],
  identity: ['gateway'],
  policy: ['gateway'],
  routes: ['gateway', 'worker'],
  workloads: ['gateway', 'worker'],
  'signals.*.rules': ['worker'],
  'worker.budget': ['worker'],
  'worker.dryRun': ['worker'],
  'worker.holds.contain': ['worker'],
  retention: ['console'],
  witnesses: ['console'],
  'console.issuers': ['console'],
  'console.maxGrant': ['console'],
};

/** The policy that each process decides by, whose files are signed as that process has loaded them. */
const POLICY_PART: Readonly<Partial<Record<Process, string>>> = {
  gateway: 'files:policy',
  console: 'files:console.policy',
};

/** Each part's hash, or undefined where the configuration lacks the part. */
export type Parts = ReadonlyMap<string, string | undefined>;

function pick(value: unknown, [step, ...rest]: readonly string[]): unknown {
  if (step === undefined) return value ?? undefined;
  if (typeof value !== 'object' || value === null) return undefined;
  if (step !== '*') return Object.hasOwn(value, step) ? pick(Reflect.get(value, step), rest) : undefined;
  const found = Object.entries(value).map(([key, item]) => [key, pick(item, rest)] as const);
  return found.some(([, item]) => item !== undefined) ? Object.fromEntries(found) : undefined;
}

/** Values are taken as written, so that neither a new default nor another folder changes them. Comments and layout do not count. */
export function partsOf({ written }: Config, process: Process, policyHash?: string): Parts {
  const parts = new Map<string, string | undefined>();
  for (const [path, processes] of Object.entries(SIGNED)) {
    if (!processes.includes(process)) continue;
    const value = pick(written, path.split('.'));
    parts.set(path, value === undefined ? undefined : sha256(canonicalize(value) as string));
  }
  const policy = POLICY_PART[process];
  return policy ? parts.set(policy, policyHash) : parts;
}

/** Whether a process checks this field against the signature. */
export function isSigned(path: FieldPath, process: Process): boolean {
  return Object.entries(SIGNED).some(
    ([part, processes]) =>
      processes.includes(process) && part.split('.').every((step, index) => step === '*' || step === path[index]),
  );
}

/** As `sha256sum` would list them. */
export function listParts(parts: Parts): string {
  const present = [...parts].filter(([, hash]) => hash !== undefined).sort(([a], [b]) => (a < b ? -1 : 1));
  return present.map(([name, hash]) => `${hash}  ${name}\n`).join('');
}
