import type { EntityJson } from '@cedar-policy/cedar-wasm/nodejs';
import type { CedarConfig } from '../../core/config/policy.js';
import { messageOf } from '../../core/errors.js';
import { type Answer, type Engine, isPathResource, type Question } from '../engine.js';
import { policyError, readSource } from '../source.js';
import { policyVersion } from '../version.js';
import { KnownAnswers } from './answers.js';
import { CedarAuthorizer, type CedarRequest, type CedarSources } from './authorizer.js';
import type { CedarSchema } from './schema.js';
import { type CedarRecord, toCedarRecord } from './values.js';

export function readCedarSources({ path, schema, entities }: Omit<CedarConfig, 'engine'>): CedarSources {
  return {
    policy: readSource(path, 'policy.cedar', 'the policy'),
    schema: schema === undefined ? undefined : readSource(schema, 'schema.cedarschema', 'the schema'),
    entities: entities === undefined ? undefined : readSource(entities, 'entities.json', 'the entities'),
  };
}

export function loadCedar(config: CedarConfig): Engine {
  const sources = readCedarSources(config);
  const authorizer = new CedarAuthorizer(sources);
  const misfit = authorizer.schema && schemaMisfit(authorizer.schema, authorizer.names('Role'));
  if (misfit) {
    authorizer.close();
    throw policyError(config.schema as string, undefined, misfit);
  }
  const known = new KnownAnswers(authorizer.reads);
  const askCedar = (question: Question): Answer => {
    try {
      const answer = authorizer.authorize(toRequest(question, authorizer));
      return answer.error ? { ...answer, error: withoutClaims(answer.error, question.principal?.claims) } : answer;
    } catch (error) {
      return { allow: false, error: messageOf(error) };
    }
  };
  return {
    name: 'cedar',
    version: policyVersion([sources.policy, sources.schema, sources.entities].filter((source) => source !== undefined)),
    decide: (question) => known.answer(question, askCedar),
    async close() {
      known.clear();
      authorizer.close();
    },
  };
}

/** A schema can be valid, and still have no room for the requests that Custos makes. */
function schemaMisfit(schema: CedarSchema, namesRole: boolean): string | undefined {
  if (!schema.hasPlainActions)
    return 'Custos\'s actions, such as Action::"GET", have no namespace. Declare them outside any.';
  if (schema.usersHaveRoles || !namesRole) return undefined;
  return 'a policy names a Role, but users cannot be in one, so the token\'s roles would be dropped. Declare "entity User in [Role]".';
}

/** Cedar quotes the value that it failed on, and the log is no place for claims. */
function withoutClaims(message: string, value: unknown): string {
  if (typeof value === 'string') return value.length > 3 ? message.replaceAll(value, '(a claim)') : message;
  return typeof value === 'object' && value !== null
    ? Object.values(value).reduce<string>(withoutClaims, message)
    : message;
}

function toRequest(question: Question, { schema, reads }: CedarAuthorizer): CedarRequest {
  const { principal: subject, method, path, host, ip, risk, device = '', evaluation } = question;
  const principal = subject ? { type: 'User', id: subject.sub } : { type: 'Anonymous', id: 'anonymous' };
  const entities: EntityJson[] = [];
  if (subject && (schema?.usersHaveRoles ?? true)) {
    entities.push({ uid: principal, attrs: {}, parents: subject.roles.map((id) => ({ type: 'Role', id })) });
  }
  const given = evaluation?.resource;
  const resource =
    given && !isPathResource(given)
      ? { type: given.type.replace(/[^\w:]/g, '_'), id: given.id }
      : { type: 'Path', id: path };
  if (given?.properties) {
    const attrs = toCedarRecord(given.properties);
    entities.push({ uid: resource, attrs: schema?.declaredAttributes(resource.type, attrs) ?? attrs, parents: [] });
  }
  const whole = toCedarRecord({ path, host, ip, risk, device, claims: subject?.claims ?? {}, authzen: evaluation });
  // Cedar takes far longer to read a request than to decide it, so it is spared what no policy looks at.
  const context: CedarRecord = {};
  for (const key in whole)
    if (reads.contextKeys?.includes(key) ?? true) context[key] = whole[key] as CedarRecord[string];
  return { principal, action: { type: 'Action', id: method }, resource, context, entities };
}
