import {
  checkParseEntities,
  type EntityJson,
  preparsePolicySet,
  preparseSchema,
  statefulIsAuthorized,
  type TypeAndId,
} from '@cedar-policy/cedar-wasm/nodejs';
import { parseUserJson } from '../../core/text.js';
import type { Answer } from '../engine.js';
import { policyError, type Source } from '../source.js';
import { cedarError } from './diagnostics.js';
import { EntityStore, referencesIn } from './entities.js';
import { type CedarPolicy, parsePolicies } from './policies.js';
import { CedarSchema } from './schema.js';
import type { CedarRecord } from './values.js';

export interface CedarSources {
  readonly policy: Source;
  readonly schema?: Source | undefined;
  readonly entities?: Source | undefined;
}

export interface CedarRequest {
  readonly principal: TypeAndId;
  readonly action: TypeAndId;
  readonly resource: TypeAndId;
  readonly context: CedarRecord;
  readonly entities?: readonly EntityJson[];
}

// Cedar keeps preparsed sets by name and cannot forget one, so the names of closed sets are used again.
const freeSlots: string[] = [];
let slotCount = 0;

/** A preparsed Cedar policy set, with its schema and entities, that answers in Cedar's own terms. */
export class CedarAuthorizer {
  readonly schema: CedarSchema | undefined;
  readonly #policies: Map<string, CedarPolicy>;
  readonly #store: EntityStore;
  readonly #namedByPolicies: TypeAndId[];
  #slot: string | undefined;

  constructor(sources: CedarSources) {
    this.schema = sources.schema && new CedarSchema(sources.schema);
    this.#policies = parsePolicies(sources.policy, this.schema);
    this.#store = new EntityStore(sources.entities ? parseEntities(sources.entities, this.schema) : []);
    const policies = [...this.#policies.values()];
    this.#namedByPolicies = sources.entities ? policies.flatMap((policy) => policy.references) : [];
    this.#slot = freeSlots.pop() ?? `set-${slotCount++}`;
    const staticPolicies = Object.fromEntries(policies.map(({ id, text }) => [id, text]));
    const results = [
      preparsePolicySet(this.#slot, { staticPolicies }),
      this.schema && preparseSchema(this.#slot, this.schema.definition),
    ];
    for (const result of results) {
      if (result?.type === 'failure') throw cedarError(sources.policy, result.errors, 'Correct the policy.');
    }
  }

  authorize({ principal, action, resource, context, entities = [] }: CedarRequest): Answer {
    if (this.#slot === undefined) return { allow: false, error: 'the policy has been unloaded' };
    const roots = referencesIn(context, [principal, action, resource, ...this.#namedByPolicies]);
    const result = statefulIsAuthorized({
      principal,
      action,
      resource,
      context: this.schema?.declaredContext(action, context) ?? context,
      entities: this.#store.reachable(roots, entities),
      preparsedPolicySetId: this.#slot,
      ...(this.schema && { preparsedSchemaName: this.#slot, validateRequest: true }),
    });
    if (result.type === 'failure') return { allow: false, error: withoutValues(result.errors[0]?.message ?? '') };

    const { reason, errors } = result.response.diagnostics;
    // Cedar skips a policy that errors. A skipped forbid would let a request through, so any error denies.
    if (errors.length > 0) {
      const sorted = errors.toSorted((a, b) => a.policyId.localeCompare(b.policyId));
      const error = sorted.map(({ policyId, error }) => `${policyId}: ${error.message}`).join('; ');
      return { allow: false, rules: sorted.map(({ policyId }) => policyId), error, ...this.#asked(reason) };
    }
    return { allow: result.response.decision === 'allow', rules: reason.sort(), ...this.#asked(reason) };
  }

  close(): void {
    if (this.#slot === undefined) return;
    preparsePolicySet(this.#slot, {});
    freeSlots.push(this.#slot);
    this.#slot = undefined;
  }

  /** The highest tier and risk that the deciding policies ask for. */
  #asked(ids: readonly string[]): Pick<Answer, 'tier' | 'risk'> {
    let tier: Answer['tier'];
    let risk: Answer['risk'];
    for (const id of ids) {
      const policy = this.#policies.get(id);
      if (tier !== 'full') tier = policy?.tier ?? tier;
      if (policy?.risk !== undefined) risk = Math.max(risk ?? 0, policy.risk);
    }
    return { tier, risk };
  }
}

/** Cedar quotes a whole record that does not fit the schema. Claims must not reach the log that way. */
function withoutValues(message: string): string {
  return message.replace(/`[{[].*[}\]]`/s, '(a value)');
}

function parseEntities(source: Source, schema: CedarSchema | undefined): EntityJson[] {
  const given = parseUserJson(source.text, source.path);
  const form = 'Write a list of {"uid": {"type": …, "id": …}, "attrs": {…}, "parents": […]}.';
  if (!Array.isArray(given)) throw policyError(source.path, 1, `this is not a list of entities. ${form}`);
  const unsafe = /[:[,]\s*-?(\d{16,})\s*[,}\]]/g;
  for (const match of source.text.replace(/"(?:[^"\\]|\\.)*"/g, '""').matchAll(unsafe)) {
    if (Number.isSafeInteger(Number(match[1]))) continue;
    throw policyError(
      source.path,
      undefined,
      `the number ${match[1]} is too large to be read exactly. Put it in quotes.`,
    );
  }
  const entities = given.map((entity, index): EntityJson => {
    if (typeof entity?.uid !== 'object' || !entity.uid)
      throw policyError(source.path, undefined, `entity ${index + 1} has no uid. ${form}`);
    return { attrs: {}, parents: [], ...entity };
  });
  const checked = checkParseEntities({ entities, schema: schema?.definition ?? null });
  if (checked.type === 'failure') throw cedarError(source, checked.errors, 'Correct that entity.');
  return entities;
}
