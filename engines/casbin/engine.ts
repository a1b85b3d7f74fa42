import type { CasbinConfig, CasbinField } from '../../core/config/policy.js';
import { lineAt } from '../../core/text.js';
import type { Engine, Question } from '../engine.js';
import { policyError, readSource } from '../source.js';
import { policyVersion } from '../version.js';
import { createEnforcer } from './enforcer.js';

const FIELDS: Record<CasbinField, (question: Question) => unknown> = {
  sub: ({ principal }) => principal?.sub ?? 'anonymous',
  path: ({ path }) => path,
  method: ({ method }) => method,
  host: ({ host }) => host,
  ip: ({ ip }) => ip,
  risk: ({ risk }) => risk,
  device: ({ device }) => device ?? '',
  iss: ({ principal }) => principal?.iss ?? '',
  claims: ({ principal }) => principal?.claims ?? {},
  resource: ({ evaluation, path }) => ({
    ...evaluation?.resource.properties,
    type: evaluation?.resource.type ?? 'route',
    id: path,
  }),
};

export async function loadCasbin(config: CasbinConfig): Promise<Engine> {
  const model = readSource(config.model, 'model.conf', 'the model');
  const rules = readSource(config.path, 'policy.csv', 'the policy');
  const enforcer = await createEnforcer(model, rules);
  if (enforcer.requestFields.length !== config.request.length) {
    throw policyError(
      model.path,
      lineAt(model.text, Math.max(0, model.text.search(/^[ \t]*r\s*=/m))),
      `the request has ${enforcer.requestFields.length} fields, but Custos passes ${config.request.join(', ')}. List the fields to pass in policy.request.`,
    );
  }
  const request = config.request.join(', ');
  // The order of the fields changes what the rules mean, so it is part of the version.
  const order = request === 'sub, path, method' ? [] : [{ name: 'request.txt', content: Buffer.from(`${request}\n`) }];
  return {
    name: 'casbin',
    version: policyVersion([model, rules, ...order]),
    decide: (question) =>
      enforcer.enforce(
        config.request.map((field) => FIELDS[field](question)),
        question.principal,
      ),
    close: async () => {},
  };
}
