import type { DetailedError } from '@cedar-policy/cedar-wasm/nodejs';
import type { CustosError } from '../../core/errors.js';
import { lineAt } from '../../core/text.js';
import { policyError, type Source } from '../source.js';

/** Cedar's first complaint about a file, with its line. Cedar counts offsets in UTF-8 bytes. */
export function cedarError(source: Source, [error]: readonly DetailedError[], cure: string): CustosError {
  const place = error?.sourceLocations?.[0];
  const before = place && Buffer.from(source.text).subarray(0, place.start).toString();
  const line = before === undefined ? undefined : lineAt(before, before.length);
  const words = [error?.message, place?.label, error?.help].filter(Boolean).join('; ');
  return policyError(source.path, line, `${words.replace(/\s+/g, ' ')}. ${cure}`);
}
