import type { ConsoleConfig } from '../../core/config/custody.js';
import { packageFile } from '../../core/version.js';
import { CedarAuthorizer } from '../../engines/cedar/authorizer.js';
import { readSource, type Source, toSource } from '../../engines/source.js';
import { type PolicyVersion, policyVersion } from '../../engines/version.js';
import type { Person } from './people.js';

export const ACTIONS = [
  'view',
  'access.request',
  'access.approve',
  'access.revoke',
  'evidence.read',
  'evidence.release',
  'evidence.delete',
  'hold.place',
  'hold.lift',
  'retention.change',
  'alarm.clear',
  'replica.enrol',
] as const;
export type Action = (typeof ACTIONS)[number];

/** A policy's `context`. Text that does not apply is empty. */
export interface Facts {
  readonly workload: string;
  readonly tier: string;
  readonly class: string;
  /** The action of the request that is being approved or revoked. */
  readonly requested: string;
  /** That request is this person's. */
  readonly own: boolean;
  readonly granted: boolean;
  readonly cleared: boolean;
  readonly held: boolean;
}

const SCHEMA = `entity Role;
entity User in [Role] { iss: String, sub: String };
entity Incident, Console;
action ${ACTIONS.map((action) => `"${action}"`).join(', ')} appliesTo {
  principal: User,
  resource: [Incident, Console],
  context: {
    workload: String, tier: String, class: String, requested: String,
    own: Bool, granted: Bool, cleared: Bool, held: Bool
  }
};`;

const READS = 'action in [Action::"evidence.read", Action::"evidence.release"]';

/** What no configured policy can waive, with the words for each refusal. The first that applies is the one that is told. */
const FIXED: Readonly<Record<string, readonly [forbid: string, words: string]>> = {
  'self-approval': [
    '(principal, action == Action::"access.approve", resource) when { context.own }',
    'Nobody approves their own request. Ask another person.',
  ],
  operator: [
    '(principal in Role::"operator", action in [Action::"access.request", Action::"evidence.read", Action::"evidence.release"], resource)',
    'An operator runs Custos, and cannot read evidence.',
  ],
  'no-grant': [
    `(principal, ${READS}, resource) unless { context.granted }`,
    'You have no grant in force for this incident. Ask for one with "custos access request".',
  ],
  'data-class': [
    `(principal, ${READS}, resource) unless { context.cleared }`,
    'You have none of the roles that its data class asks for.',
  ],
  'legal-hold': [
    '(principal, action == Action::"evidence.delete", resource) when { context.held }',
    'This incident is under a legal hold, which must be lifted first.',
  ],
};

export interface Denial {
  readonly rule: string;
  readonly words: string;
}

const builtIn = (name: string, text: string): Source => toSource(name, name, Buffer.from(text));

/** Who may do what: the configured Cedar policy, under the fixed rules. */
export class AccessPolicy {
  /** Of a configured policy. The default is part of the release. */
  readonly version: PolicyVersion | undefined;
  readonly #configured: CedarAuthorizer;
  readonly #fixed: CedarAuthorizer;

  constructor({ policy: path }: Pick<ConsoleConfig, 'policy'>) {
    const schema = builtIn('console.cedarschema', SCHEMA);
    const policy = readSource(
      path ?? packageFile('examples/console/access.cedar'),
      'access.cedar',
      'the access policy',
    );
    const forbids = Object.entries(FIXED).map(([id, [forbid]]) => `@id("${id}") forbid ${forbid};`);
    this.version = path === undefined ? undefined : policyVersion([policy]);
    this.#configured = new CedarAuthorizer({ policy, schema });
    this.#fixed = new CedarAuthorizer({
      policy: builtIn('fixed.cedar', ['permit (principal, action, resource);', ...forbids].join('\n')),
      schema,
    });
  }

  denial({ iss, sub, roles }: Person, action: Action, incident: string | undefined, facts: Facts): Denial | undefined {
    const principal = { type: 'User', id: sub };
    const request = {
      principal,
      action: { type: 'Action', id: action },
      resource: incident === undefined ? { type: 'Console', id: 'console' } : { type: 'Incident', id: incident },
      context: { ...facts },
      entities: [{ uid: principal, attrs: { iss, sub }, parents: roles.map((id) => ({ type: 'Role', id })) }],
    };
    const [configured, fixed] = [this.#configured.authorize(request), this.#fixed.authorize(request)];
    const error = configured.error ?? fixed.error;
    if (error !== undefined) return { rule: 'policy-error', words: `The access policy failed: ${error}` };
    const [rule, [, words] = ['', '']] = Object.entries(FIXED).find(([id]) => fixed.rules?.includes(id)) ?? [];
    // Someone who may not do this at all should not be sent to ask for a grant.
    if (rule !== undefined && (configured.allow || rule === 'self-approval' || rule === 'operator'))
      return { rule, words };
    if (configured.allow && fixed.allow) return undefined;
    const [forbid] = configured.rules ?? [];
    return {
      rule: 'policy',
      words: `The access policy does not let you do "${action}"${forbid ? ` (${forbid})` : ''}.`,
    };
  }

  close(): void {
    this.#configured.close();
    this.#fixed.close();
  }
}
