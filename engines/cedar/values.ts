import type { CedarValueJson } from '@cedar-policy/cedar-wasm/nodejs';

export const MAX_VALUE_DEPTH = 16;

/** Keys by which Cedar's JSON names entities and calls functions. In a token or a request they are only data. */
const ESCAPES = new Set(['__entity', '__extn', '__expr', '__proto__']);

export type CedarRecord = Record<string, CedarValueJson>;

/** JSON as Cedar can take it. Cedar has no null, which is left out, and no fraction, which becomes text. */
export function toCedarRecord(value: object, depth = 0): CedarRecord {
  const record: CedarRecord = {};
  for (const key of Object.keys(value)) {
    const converted = ESCAPES.has(key) ? undefined : toCedarValue((value as CedarRecord)[key], depth + 1);
    if (converted !== undefined) record[key.toWellFormed()] = converted;
  }
  return record;
}

function toCedarValue(value: unknown, depth: number): CedarValueJson | undefined {
  if (typeof value === 'string') return value.toWellFormed();
  if (typeof value === 'boolean') return value;
  if (typeof value === 'number') return Number.isSafeInteger(value) ? value : String(value);
  if (typeof value !== 'object' || value === null) return undefined;
  if (depth > MAX_VALUE_DEPTH) throw new Error(`a value is nested more than ${MAX_VALUE_DEPTH} deep`);
  if (!Array.isArray(value)) return toCedarRecord(value, depth);
  return value.map((item) => toCedarValue(item, depth + 1)).filter((item) => item !== undefined);
}
