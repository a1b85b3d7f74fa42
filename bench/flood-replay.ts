import { type BudgetConfig, workerSchema } from '../core/config/worker.js';
import { chargeCapture, FULL_BUDGET, refusalOf } from '../worker/admission/budget.js';
import { type FloodEvent, IDENTITIES } from './flood-stream.js';

export interface Arm {
  readonly name: string;
  readonly budget: BudgetConfig;
  readonly perIdentity: boolean;
  /** The shares of the incidents, and of the flood, that are critical. */
  readonly critical: number;
  readonly floodCritical: number;
}

export interface Replay {
  /** Legitimate identities with at least one capture. */
  readonly covered: number;
  readonly captures: number;
  readonly floodCaptures: number;
  readonly criticalIncidents: number;
  readonly criticalCaptures: number;
}

const DEFAULTS = workerSchema.shape.budget.parse({});
const PAPER = { ...DEFAULTS, rate: 0.05, burst: 4, identities: IDENTITIES, reserve: 0 };
const RESERVE = { ...PAPER, reserve: 0.25 };

/** The same twentieth of the incidents is critical in most arms, so that each shows what becomes of them. */
const common = { perIdentity: true, critical: 0.05, floodCritical: 0 };

export const ARMS: readonly Arm[] = [
  { ...common, name: 'Global only', budget: PAPER, perIdentity: false },
  { ...common, name: 'Per identity', budget: PAPER },
  { ...common, name: 'Reserve', budget: RESERVE },
  { ...common, name: 'Reserve, no incident critical', budget: RESERVE, critical: 0 },
  { ...common, name: 'Reserve, every incident critical', budget: RESERVE, critical: 1 },
  { ...common, name: 'Reserve, 1% of the flood critical', budget: RESERVE, floodCritical: 0.01 },
  { ...common, name: 'Reserve, all the flood critical', budget: RESERVE, floodCritical: 1 },
  { ...common, name: "Custos's defaults", budget: DEFAULTS },
];

/** Asks and charges as the worker does. The paper has no byte budget and no disk, so neither is drawn on. */
export function replay(events: readonly FloodEvent[], arm: Arm, sources: number): Replay {
  const names = (prefix: string, length: number): string[] =>
    Array.from({ length }, (_, index) => `${prefix}-${index}`);
  const [people, attackers] = [names('person', IDENTITIES), names('flood', sources)];
  const covered = new Set<number>();
  const counts = { captures: 0, floodCaptures: 0, criticalIncidents: 0, criticalCaptures: 0 };
  let state = FULL_BUDGET;
  for (const { time, legitimate, who, rank } of events) {
    const critical = rank < (legitimate ? arm.critical : arm.floodCritical);
    const identity = arm.perIdentity ? (legitimate ? people[who] : attackers[who % sources]) : undefined;
    if (legitimate && critical) counts.criticalIncidents++;
    if (refusalOf(state, arm.budget, { identity, severity: critical ? 'critical' : 'high', time, freeBytes: Infinity }))
      continue;
    state = chargeCapture(state, arm.budget, identity, time);
    counts.captures++;
    if (legitimate) covered.add(who);
    else counts.floodCaptures++;
    if (legitimate && critical) counts.criticalCaptures++;
  }
  return { covered: covered.size, ...counts };
}
