import { CustosError } from '../../core/errors.js';
import { counted } from '../../core/words.js';
import { tidy } from '../rounding.js';
import { Census } from './census.js';
import type { Mapping } from './mapping.js';
import { CUSTOS } from './shipped.js';
import { readSource } from './source.js';
import { type ByElement, byElement, ELEMENTS, type Element, scorePercent, WEIGHTS } from './weights.js';

/** What filling something in every event would add to the score. */
export interface Gain {
  readonly element: Element;
  /** Empty where the mapping has no field for the element. */
  readonly fields: readonly string[];
  readonly points: number;
  readonly cure?: string | undefined;
}

export interface Coverage {
  readonly events: number;
  readonly scorePercent: number;
  /** With time's weight kept and nothing earned for it, as the paper scores its data sets. */
  readonly withoutTimeCreditPercent: number;
  readonly elements: ByElement<{ fields: readonly string[]; weight: number; completeness: number }>;
  readonly timestamps: { readonly distinct: number; readonly exact: boolean };
  readonly alternatives: Record<string, number>;
  /** The largest first. */
  readonly gains: readonly Gain[];
  readonly notes: readonly string[];
}

/** Without a mapping, the source must be a Custos log. */
export async function measureCoverage(
  path: string,
  given: Mapping | undefined,
  weights: ByElement,
  onDamage: (error: CustosError) => void,
): Promise<Coverage> {
  const mapping = given ?? CUSTOS;
  const census = new Census(mapping);
  const notes = await readSource(path, given, (row) => census.add(row), onDamage);
  if (census.events === 0) throw noEvents(path, mapping, census.rows);
  const completeness = census.completeness();
  const score = (of: ByElement, by: ByElement): number => tidy(scorePercent(of, by));
  return {
    events: census.events,
    scorePercent: score(completeness, weights),
    withoutTimeCreditPercent: score({ ...completeness, time: 0 }, weights),
    elements: byElement((element) => ({
      fields: mapping[element] ?? [],
      weight: tidy(weights[element]),
      completeness: tidy(completeness[element]),
    })),
    timestamps: census.times.result(),
    alternatives: Object.fromEntries(Object.entries(WEIGHTS).map(([name, each]) => [name, score(completeness, each)])),
    gains: gainsOf(census, mapping, weights),
    notes: [...notes, ...notesOn(census, mapping)],
  };
}

/** One field fills most elements. Each risk signal is only its share of one, and so stands alone. */
function gainsOf(census: Census, mapping: Mapping, weights: ByElement): Gain[] {
  const completeness = census.completeness();
  return ELEMENTS.flatMap((element): Gain[] => {
    const fields = mapping[element] ?? [];
    const gain = (of: readonly string[], share: number): Gain => ({
      element,
      fields: of,
      points: tidy(100 * weights[element] * share),
      cure: mapping.cures?.[element],
    });
    if (element !== 'riskContext' || fields.length === 0) return [gain(fields, 1 - completeness[element])];
    return fields.map((field) => gain([field], (1 - (census.filled.get(field) ?? 0) / census.events) / fields.length));
  })
    .filter(({ points }) => points > 0)
    .sort((a, b) => b.points - a.points);
}

function notesOn({ filled, addresses, times }: Census, mapping: Mapping): string[] {
  const never = mapping === CUSTOS ? [] : [...filled].filter(([, count]) => count === 0);
  return [
    ...never.map(([field]) => `No event has a value in "${field}". If some should, check the mapping.`),
    ...(addresses > 0
      ? [`The identity of ${counted(addresses, 'event')} is a bare address, which earns nothing.`]
      : []),
    ...(times.result().exact
      ? []
      : ['The count of distinct timestamps is an estimate. Sort by time for an exact one.']),
  ];
}

function noEvents(path: string, mapping: Mapping, rows: number): CustosError {
  const problem =
    mapping === CUSTOS
      ? 'this holds no Custos decision. For another source, give --mapping, or name its fields as in --field identity=user.name.'
      : rows > 0
        ? `of ${counted(rows, 'row')}, none has the values under the mapping's "where". Check them.`
        : 'this has no rows below its header. Name a file that holds events.';
  return new CustosError('USAGE', `${path}: ${problem}`);
}
