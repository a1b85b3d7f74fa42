import type { CasbinConfig, CasbinField } from '../../core/config/policy.js';
import { lineAt } from '../../core/text.js';
import type { Engine, Question } from '../engine.js';
import { policyError, readSource, type Source } from '../source.js';
import { policyVersion } from '../version.js';
import { type CasbinEnforcer, createEnforcer } from './enforcer.js';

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

const TRIAL = { method: 'GET', path: '/', host: 'localhost', ip: '127.0.0.1', risk: 0 } as Question;

/** Casbin parses its effect and its matcher only when a request comes, so one is tried here. */
function refuseUnworkable({ path, text }: Source, enforcer: CasbinEnforcer, fields: readonly CasbinField[]): void {
  const refuse = (key: string, message: string): Error =>
    policyError(path, lineAt(text, Math.max(0, text.search(new RegExp(`^[ \\t]*${key}\\s*=`, 'm')))), message);
  if (enforcer.effect.startsWith('subjectPriority')) {
    throw refuse(
      'e',
      "subjectPriority orders the rules once, and so cannot heed a token's roles. Use priority(p.eft) with a priority field.",
    );
  }
  const { error = '' } = enforcer.enforce(fields.map((field) => FIELDS[field](TRIAL)));
  if (error.includes('unsupported effect'))
    throw refuse(
      'e',
      'Casbin knows its effects by their exact text. Write it as in "e = some(where (p.eft == allow))".',
    );
  // A matcher may rightly fail on the attributes that the trial lacks.
  const hasAttributes = fields.includes('claims') || fields.includes('resource');
  if (/at character/.test(error) || (error && !hasAttributes))
    throw refuse('m', `the matcher fails (${error}). Correct it, or the rule that it fails on.`);
}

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
  refuseUnworkable(model, enforcer, config.request);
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
