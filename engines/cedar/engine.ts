import type { EntityJson } from '@cedar-policy/cedar-wasm/nodejs';
import type { CedarConfig } from '../../core/config/policy.js';
import { messageOf } from '../../core/errors.js';
import { type Engine, isPathResource, type Question } from '../engine.js';
import { readSource } from '../source.js';
import { policyVersion } from '../version.js';
import { CedarAuthorizer, type CedarRequest, type CedarSources } from './authorizer.js';
import type { CedarSchema } from './schema.js';
import { toCedarRecord } from './values.js';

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
  return {
    name: 'cedar',
    version: policyVersion([sources.policy, sources.schema, sources.entities].filter((source) => source !== undefined)),
    decide(question) {
      try {
        return authorizer.authorize(toRequest(question, authorizer.schema));
      } catch (error) {
        return { allow: false, error: messageOf(error) };
      }
    },
    close: async () => authorizer.close(),
  };
}

function toRequest(question: Question, schema: CedarSchema | undefined): CedarRequest {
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
  const context = toCedarRecord({ path, host, ip, risk, device, claims: subject?.claims ?? {}, authzen: evaluation });
  return { principal, action: { type: 'Action', id: method }, resource, context, entities };
}
