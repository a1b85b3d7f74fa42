import { setFlagsFromString } from 'node:v8';
import {
  type EntityJson,
  preparsePolicySet,
  preparseSchema,
  statefulIsAuthorized,
  type TypeAndId,
} from '@cedar-policy/cedar-wasm/nodejs';
import type { Answer } from '../engine.js';
import type { Source } from '../source.js';
import { cedarError } from './diagnostics.js';
import { EntityStore, referencesIn } from './entities.js';
import { parseEntities } from './entities-file.js';
import { type CedarPolicy, parsePolicies } from './policies.js';
import type { Reads } from './reads.js';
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

// Cedar's Wasm calls back into JavaScript and returns an object. Where V8 has inlined such a call, and gives up the
// optimized caller meanwhile, Node 20 aborts the whole process. Node 24 does not.
if (Number.parseInt(process.versions.node, 10) < 24) setFlagsFromString('--no-turbo-inline-js-wasm-calls');

// Cedar keeps preparsed sets by name and cannot forget one, so the names of closed sets are used again.
const freeSlots: string[] = [];
let slotCount = 0;

/** A preparsed Cedar policy set, with its schema and entities, that answers in Cedar's own terms. */
export class CedarAuthorizer {
  readonly schema: CedarSchema | undefined;
  /** All of a request that can matter. */
  readonly reads: Reads;
  readonly #policies: Map<string, CedarPolicy>;
  readonly #store: EntityStore;
  readonly #namedByPolicies: TypeAndId[];
  #slot: string | undefined;

  constructor(sources: CedarSources) {
    this.schema = sources.schema && new CedarSchema(sources.schema);
    this.#policies = parsePolicies(sources.policy, this.schema);
    this.#store = new EntityStore(sources.entities ? parseEntities(sources.entities, sources.policy, this.schema) : []);
    const policies = [...this.#policies.values()];
    this.#namedByPolicies = sources.entities ? policies.flatMap((policy) => policy.references) : [];
    const ofAll = <Item>(lists: (readonly Item[] | undefined)[]): Item[] | undefined =>
      // A schema may require, and refuse, what no policy reads.
      this.schema || lists.includes(undefined) ? undefined : [...new Set(lists.flatMap((list) => list ?? []))];
    this.reads = {
      contextKeys: ofAll(policies.map(({ reads }) => reads.contextKeys)),
      pathTests: ofAll(policies.map(({ reads }) => reads.pathTests)),
    };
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

  /** Whether a policy names an entity of this type. */
  names(type: string): boolean {
    return [...this.#policies.values()].some(({ references }) => references.some((each) => each.type === type));
  }

  authorize({ principal, action, resource, context, entities = [] }: CedarRequest): Answer {
    if (this.#slot === undefined) return { allow: false, error: 'the policy has been unloaded' };
    const roots = (): TypeAndId[] => referencesIn(context, [principal, action, resource, ...this.#namedByPolicies]);
    const result = statefulIsAuthorized({
      principal,
      action,
      resource,
      context: this.schema?.declaredContext(action, context) ?? context,
      entities: this.#store.reachable(roots, entities),
      preparsedPolicySetId: this.#slot,
      preparsedSchemaName: this.schema && this.#slot,
      validateRequest: this.schema && true,
    });
    if (result.type === 'failure') return { allow: false, error: withoutValues(result.errors[0]?.message ?? '') };

    const { reason, errors } = result.response.diagnostics;
    // Cedar skips a policy that errors. A skipped forbid would let a request through, so any error denies.
    if (errors.length > 0) {
      const sorted = errors.toSorted((a, b) => a.policyId.localeCompare(b.policyId));
      const error = sorted.map(({ policyId, error }) => `${policyId}: ${error.message}`).join('; ');
      return { allow: false, rules: sorted.map(({ policyId }) => policyId), error, ...this.#asked(reason) };
    }
    const { tier, risk } = this.#asked(reason);
    return { allow: result.response.decision === 'allow', rules: reason.sort(), tier, risk };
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
