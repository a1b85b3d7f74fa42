import { join } from 'node:path';
import { policySchema } from '../../core/config/policy.js';
import { relativeTo } from '../../core/config/values.js';
import { loadEngine } from '../../engines/load.js';
import { ROOT } from './needs.js';
import { scratch } from './scratch.js';

export const EXAMPLES = join(ROOT, 'examples');

export function ask(method = 'GET', path = '/', more = {}) {
  const base = {
    host: 'shop.example',
    scheme: 'http',
    protocol: 'HTTP/1.1',
    ip: '192.0.2.7',
    port: 50312,
    trace: 'a1',
  };
  return { ...base, method, path, target: encodeURI(path), headers: {}, risk: 0, time: Date.now(), ...more };
}

export function as(sub, roles = [], claims = {}) {
  return { principal: { iss: 'https://idp.example', sub, roles, claims: { sub, roles, ...claims } } };
}

/** Loads the engine of a `policy` section, beside `files`. */
export async function engineOf(t, policy, files = {}) {
  const engine = await loadEngine(relativeTo(scratch(t, files), () => policySchema.parse(policy)));
  t.teardown(() => engine.close());
  return engine;
}
