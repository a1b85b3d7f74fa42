import { counted } from '../core/words.js';
import type { Observed } from '../planning/storage/from-logs.js';
import { type Parameters, TIERS, tierBytes } from '../planning/storage/model.js';
import type { Plan, Point } from '../planning/storage/plan.js';
import { figure, paragraphs, percent, table } from './planning-table.js';

function scaled(bytes: number, step: number, units: readonly string[], digits: number): string {
  const power = Math.max(
    0,
    units.findLastIndex((_, index) => bytes >= step ** index),
  );
  return `${figure(bytes / step ** power, digits)} ${units[power]}`;
}

const size = (bytes: number): string => scaled(bytes, 1024, ['B', 'KiB', 'MiB', 'GiB', 'TiB'], 3);
const storage = (bytes: number): string => scaled(bytes, 1000, ['B', 'kB', 'MB', 'GB', 'TB'], 3);
const perSecond = (rate: number): string => `${figure(rate)}/s`;
const days = (count: number): string => `${figure(count)} d`;

const SHOWN: Record<keyof Parameters, (value: number) => string> = {
  rate: perSecond,
  highRisk: percent,
  targeted: percent,
  cap: perSecond,
  routineSize: size,
  targetedSize: size,
  fullSize: size,
  routineDays: days,
  targetedDays: days,
  fullDays: days,
  burstFactor: figure,
  falseEscalations: percent,
};

const flagOf = (name: string): string => `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;

export function describePlan(plan: Plan, observed: Observed | undefined, notes: readonly string[]): string {
  const { parameters, origins } = plan;
  const names = Object.keys(SHOWN) as (keyof Parameters)[];
  return paragraphs(
    [
      observed &&
        `From ${counted(observed.decisions, 'decision')} between ${observed.from} and ${observed.to}. Sizes are from ${figure(observed.targetedCaptures)} targeted and ${counted(observed.fullCaptures, 'full capture')}.`,
      table([
        ['PARAMETER', 'VALUE', 'FROM'],
        ...names.map((name) => [flagOf(name), SHOWN[name](parameters[name]), origins[name]]),
      ]),
      tiers(plan),
      admission(plan),
      `With one parameter changed at a time:\n${sensitivity(plan)}`,
    ],
    notes,
  );
}

function tiers(plan: Plan): string {
  const { parameters } = plan;
  const bytes = tierBytes(parameters);
  return table([
    ['TIER', 'RATE', 'EACH', 'KEPT', 'STORAGE'],
    ...TIERS.map((tier) => [
      tier,
      perSecond(plan[`${tier}PerSecond`]),
      size(parameters[`${tier}Size`]),
      days(parameters[`${tier}Days`]),
      storage(bytes[tier]),
    ]),
    ['total', '', '', '', storage(plan.totalBytes)],
  ]);
}

function admission({ admissionCeiling, bursts, saturatingFalseEscalations }: Plan): string {
  return [
    `Admission ceiling: at most ${percent(admissionCeiling)} of high-risk events get a full capture.`,
    `By burst factor: ${bursts.map((each) => `${percent(each.admissionCeiling)} at ${each.burstFactor}`).join(', ')}.`,
    ...(saturatingFalseEscalations < 1
      ? [`False escalations of ${percent(saturatingFalseEscalations)} of decisions would use up the cap alone.`]
      : []),
  ].join('\n');
}

function sensitivity(plan: Plan): string {
  return table([
    ['PARAMETER', 'LOW', 'STORAGE', 'CEILING', 'HIGH', 'STORAGE', 'CEILING'],
    ...plan.sensitivity.map(({ parameter, low, high }) => {
      const cells = (point: Point): string[] => [
        SHOWN[parameter](point.value),
        storage(point.totalBytes),
        percent(point.admissionCeiling),
      ];
      return [flagOf(parameter), ...cells(low), ...cells(high)];
    }),
  ]);
}
