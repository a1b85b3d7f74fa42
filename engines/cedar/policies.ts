import {
  checkParsePolicySet,
  policySetTextToParts,
  policyToJson,
  type TypeAndId,
  validate,
} from '@cedar-policy/cedar-wasm/nodejs';
import { suggest } from '../../core/suggest.js';
import { lineAt } from '../../core/text.js';
import type { Tier } from '../../recorder/entries/common.js';
import { policyError, type Source } from '../source.js';
import { cedarError } from './diagnostics.js';
import { referencesIn } from './entities.js';
import { type Reads, readsOf } from './reads.js';
import type { CedarSchema } from './schema.js';

export interface CedarPolicy {
  /** Its `@id`, or `policyN` by its place in the file. */
  readonly id: string;
  readonly text: string;
  readonly references: readonly TypeAndId[];
  readonly reads: Reads;
  /** From `@tier("…")` and `@risk("…")`. */
  readonly tier: Tier | undefined;
  readonly risk: number | undefined;
}

/** Splits a policy file into its policies, validated against the schema if there is one. */
export function parsePolicies(source: Source, schema: CedarSchema | undefined): Map<string, CedarPolicy> {
  const cure = 'Correct the policy.';
  const whole = { staticPolicies: source.text };
  const checked = checkParsePolicySet(whole);
  if (checked.type === 'failure') throw cedarError(source, checked.errors, cure);
  if (schema) {
    const validated = validate({ schema: schema.definition, policies: whole });
    const errors =
      validated.type === 'failure' ? validated.errors : validated.validationErrors.map(({ error }) => error);
    if (errors.length > 0) throw cedarError(source, errors, 'Make the policy and the schema agree.');
  }
  const parts = policySetTextToParts(source.text);
  if (parts.type === 'failure') throw cedarError(source, parts.errors, cure);

  // The parts come sorted by their default ids as text, so `policy10` is before `policy2`.
  const defaultIds = parts.policies.map((_, index) => `policy${index}`).sort();
  const policies = new Map<string, CedarPolicy>();
  for (const [index, text] of parts.policies.entries()) {
    const refuse = (message: string): Error =>
      policyError(source.path, lineAt(source.text, Math.max(0, source.text.indexOf(text))), message);
    const parsed = policyToJson(text);
    if (parsed.type === 'failure') throw refuse(`${parsed.errors[0]?.message}. ${cure}`);
    const { id: given, tier, risk } = parsed.json.annotations ?? {};
    const id = given || (defaultIds[index] as string);
    if (policies.has(id)) throw refuse(`two policies have the id "${id}". Give each its own @id.`);
    if (tier !== undefined && tier !== 'targeted' && tier !== 'full') {
      throw refuse(`@tier("${tier ?? ''}") is not a capture tier. ${suggest(tier ?? '', ['targeted', 'full'])}`);
    }
    if (risk !== undefined && !/^(100|[1-9]?\d)$/.test(risk))
      throw refuse('@risk takes a whole number from 0 to 100, as in @risk("90").');
    policies.set(id, {
      id,
      text,
      references: referencesIn(parsed.json),
      reads: readsOf(parsed.json),
      tier,
      risk: risk === undefined ? undefined : Number(risk),
    });
  }
  return policies;
}
