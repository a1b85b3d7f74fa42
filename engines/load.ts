import type { PolicyConfig } from '../core/config/policy.js';
import type { Engine } from './engine.js';

/** Loads the configured engine, and only that one: each brings megabytes of code. */
export async function loadEngine(policy: PolicyConfig): Promise<Engine> {
  switch (policy.engine) {
    case 'cedar':
      return (await import('./cedar/engine.js')).loadCedar(policy);
    case 'casbin':
      return (await import('./casbin/engine.js')).loadCasbin(policy);
    case 'opa':
      if (policy.url) return (await import('./opa/remote.js')).connectOpa(policy, policy.url);
      return (await import('./opa/wasm.js')).loadOpa(policy, policy.path as string);
  }
}

/** The files and folders whose change changes the policy. */
export function policyFiles(policy: PolicyConfig): string[] {
  const given: Partial<Record<'path' | 'schema' | 'entities' | 'model' | 'data' | 'ca', string | undefined>> = policy;
  return [given.path, given.schema, given.entities, given.model, given.data, given.ca].filter(
    (path) => path !== undefined,
  );
}
