import type { Enforcer, FunctionMap, Model } from 'casbin';
import { messageOf } from '../../core/errors.js';
import { lineAt } from '../../core/text.js';
import type { Answer } from '../engine.js';
import { policyError, type Source } from '../source.js';
import { casbin } from './library.js';
import { addRules } from './rules.js';

const MAX_ROLE_DEPTH = 10;

export interface Caller {
  readonly sub: string;
  readonly roles: readonly string[];
}

/** Casbin's role links, plus those of the one request being decided. Deciding is synchronous, so none leak. */
class RequestRoles extends casbin.DefaultRoleManager {
  caller: Caller | undefined;

  override syncedHasLink(name: string, role: string, ...domain: string[]): boolean {
    if (super.syncedHasLink(name, role, ...domain)) return true;
    return name === this.caller?.sub && this.caller.roles.some((held) => super.syncedHasLink(held, role, ...domain));
  }
}

/** A Casbin model with its rules, that answers in Casbin's own terms. */
export interface CasbinEnforcer {
  /** The names in the model's request definition. */
  readonly requestFields: readonly string[];
  /** The model's policy effect, without comments and line breaks. */
  readonly effect: string;
  enforce(request: readonly unknown[], caller?: Caller): Answer;
}

export async function createEnforcer(modelSource: Source, rules: Source | undefined): Promise<CasbinEnforcer> {
  const model = parseModel(modelSource);
  const enforcer: Enforcer = await casbin.newEnforcer(model);
  const lines = rules ? addRules(model, rules) : new Map<readonly string[], number>();
  const roles = new RequestRoles(MAX_ROLE_DEPTH);
  if (model.model.get('g')?.has('g')) enforcer.setRoleManager(roles);
  dropUnusedFunctions(enforcer, model);
  enforcer.sortPolicies();
  model.sortPoliciesBySubjectHierarchy();
  await enforcer.buildRoleLinks();
  return {
    requestFields: (model.model.get('r')?.get('r')?.value ?? '').split(',').map((field) => field.trim()),
    effect: model.model.get('e')?.get('e')?.value ?? '',
    enforce(request, caller) {
      roles.caller = caller;
      try {
        const [allow, rule] = enforcer.enforceExSync(...request);
        const line = lines.get(rule);
        return { allow, rules: line === undefined ? [] : [`line ${line}`] };
      } catch (error) {
        return { allow: false, error: messageOf(error) };
      } finally {
        roles.caller = undefined;
      }
    },
  };
}

/** Casbin copies its whole table of functions for each rule of each request. With `eval`, a rule may call any of them. */
function dropUnusedFunctions(enforcer: Enforcer, model: Model): void {
  const matcher = model.model.get('m')?.get('m')?.value ?? '';
  const functions = (enforcer as unknown as { fm: FunctionMap }).fm.getFunctions() as Map<string, unknown>;
  if (!matcher.includes('eval'))
    for (const name of functions.keys()) if (!matcher.includes(name)) functions.delete(name);
}

const BUILT_IN = /^(eval|in|keyMatch[2-5]?|keyGet2?|regexMatch|ipMatch|globMatch)$/;

function parseModel(source: Source): Model {
  let model: Model;
  try {
    model = casbin.newModelFromString(source.text);
  } catch (error) {
    const cure = 'A model needs [request_definition], [policy_definition], [policy_effect] and [matchers].';
    throw policyError(source.path, undefined, `${messageOf(error)}. ${cure}`);
  }
  if (
    /== *deny/.test(model.model.get('e')?.get('e')?.value ?? '') &&
    !model.model.get('p')?.get('p')?.tokens.includes('p_eft')
  ) {
    const line = lineAt(source.text, Math.max(0, source.text.search(/^[ \t]*p\s*=/m)));
    throw policyError(
      source.path,
      line,
      'the effect looks for denials, but a rule has no "eft" field, so every rule would allow. Add it.',
    );
  }
  // Casbin reads an unknown name as undefined, and then compares or calls it without complaint.
  const matcher = (model.model.get('m')?.get('m')?.value ?? '').replace(/"[^"]*"|'[^']*'/g, '""');
  const refuse = (written: string, cure: string): Error =>
    policyError(
      source.path,
      lineAt(source.text, Math.max(0, source.text.lastIndexOf(written))),
      `the matcher uses "${written}", ${cure}`,
    );
  for (const [token, section = ''] of matcher.matchAll(/(?<![\w.])([rp])_\w+/g)) {
    if (model.model.get(section)?.get(section)?.tokens.includes(token)) continue;
    throw refuse(token.replace('_', '.'), 'which the model does not define. Correct the name.');
  }
  for (const [, name = ''] of matcher.matchAll(/(?<![\w.])(\w+)\s*\(/g)) {
    if (!BUILT_IN.test(name) && !model.model.get('g')?.has(name))
      throw refuse(name, 'which is no built-in function or role definition. Correct the name.');
  }
  return model;
}
