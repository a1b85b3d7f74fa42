import { z } from 'zod';
import { millisBetween } from '../../core/clock.js';
import { ConfigDocument } from '../../core/config/document.js';
import { loadPlaces } from '../../core/config/load.js';
import { toProblems, wordIssue } from '../../core/config/problems.js';
import { section } from '../../core/config/values.js';
import { type BudgetConfig, workerSchema } from '../../core/config/worker.js';
import { CustosError } from '../../core/errors.js';
import { tidy } from '../rounding.js';
import { capWithin } from './model.js';
import type { Layer } from './plan.js';
import { type Period, type Sum, Tally } from './tally.js';

const SECONDS_FOR_TRUST = 86_400;

export interface Observed {
  readonly from: string;
  readonly to: string;
  readonly seconds: number;
  readonly decisions: number;
  /** How many captures each mean size rests on. */
  readonly targetedCaptures: number;
  readonly fullCaptures: number;
}

export interface Deployment {
  readonly layers: readonly Layer[];
  readonly observed: Observed;
  readonly notes: readonly string[];
}

/** The model's parameters, as far as a deployment's logs and budget show them. */
export async function measureDeployment(
  configFile: string,
  period: Period,
  onDamage: (error: CustosError) => void,
): Promise<Deployment> {
  const { dataDir } = loadPlaces(configFile);
  const budget = loadBudget(configFile);
  const tally = new Tally(period);
  await tally.read(dataDir, onDamage);
  const observed = observedIn(tally, period, dataDir);
  const { decisions, seconds } = observed;
  const highRisk = Math.min(1, (tally.decisions.full + tally.otherFull) / decisions);
  const capturedSize = mean(tally.captured);
  const byBytes = budget && capturedSize ? capWithin(budget.bytesPerDay, capturedSize) : Infinity;
  const measured = {
    rate: tidy(decisions / seconds),
    highRisk,
    targeted: Math.min(1 - highRisk, tally.decisions.targeted / decisions),
    routineSize: mean(tally.compressed) ?? mean(tally.plain),
    targetedSize: mean(tally.stored.targeted),
    fullSize: mean(tally.stored.full),
  };
  const notes = [
    seconds < SECONDS_FOR_TRUST && 'The period is shorter than a day, so its rates may not be typical.',
    !tally.compressed.count && 'No segment of the log is compressed yet, so a decision will take less room than this.',
    !measured.targetedSize && 'The logs hold no targeted capture to take a size from.',
    !measured.fullSize && 'The logs hold no full capture to take a size from.',
    !budget && 'The configuration has no worker to take the cap from.',
    budget &&
      byBytes < budget.rate &&
      'With captures of this size, worker.budget.bytesPerDay is a lower cap than its rate.',
  ].filter((note) => typeof note === 'string');
  const layers: Layer[] = [
    ['logs', measured],
    ['configuration', { cap: budget && tidy(Math.min(budget.rate, byBytes)) }],
  ];
  return { layers, observed, notes };
}

function mean({ count, bytes }: Sum): number | undefined {
  return count > 0 ? Math.round(bytes / count) : undefined;
}

function observedIn({ first = '', last = '', decisions, stored }: Tally, period: Period, dataDir: string): Observed {
  const from = period.since && period.since > first ? period.since : first;
  const to = period.until && period.until < last ? period.until : last;
  const count = decisions.routine + decisions.targeted + decisions.full;
  if (count === 0 || from >= to) {
    const cure = first ? 'Widen --since and --until' : 'Send requests through the gateway first';
    throw new CustosError(
      'USAGE',
      `${dataDir} has no decisions to take a rate from. ${cure}, or leave out --from-logs.`,
    );
  }
  return {
    from,
    to,
    seconds: tidy(millisBetween(from, to) / 1000),
    decisions: count,
    targetedCaptures: stored.targeted.count,
    fullCaptures: stored.full.count,
  };
}

/** Only the worker's section is read, so that planning needs none of the gateway's secrets. */
function loadBudget(file: string): BudgetConfig | undefined {
  const document = new ConfigDocument(file, process.env, { only: ['worker'] });
  if (!Object.hasOwn(document.value as object, 'worker')) return undefined;
  const schema = z.object({ worker: section(z.object({ budget: workerSchema.shape.budget })) });
  const result = schema.safeParse(document.value, { error: wordIssue });
  if (result.success) return result.data.worker.budget;
  throw document.error(toProblems(result.error.issues));
}
