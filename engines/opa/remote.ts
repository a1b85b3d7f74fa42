import { Pool } from 'undici';
import type { OpaConfig } from '../../core/config/policy.js';
import { messageOf } from '../../core/errors.js';
import { fetchJson } from '../../core/fetch-json.js';
import { readCertificates } from '../../core/pem.js';
import type { Engine } from '../engine.js';
import { policyVersion } from '../version.js';
import { DEFAULT_ENTRYPOINT, toInput } from './input.js';
import { toAnswer } from './result.js';

const DEFAULT_TIMEOUT_MS = 2000;
const MAX_CONNECTIONS = 128;

interface Reply {
  readonly result?: unknown;
  readonly provenance?: { readonly bundles?: Record<string, { readonly revision?: string }> };
}

/**
 * Asks an OPA server's data API. The policy lives there, out of sight, so the version is the rule's
 * URL, and each answer carries the revisions of the server's bundles.
 */
export function connectOpa(config: OpaConfig, base: URL): Engine {
  const url = new URL(base);
  if (!url.pathname.includes('/v1/data/')) {
    url.pathname = `${url.pathname.replace(/(\/v1(\/data)?)?\/?$/, '')}/v1/data/${config.entrypoint ?? DEFAULT_ENTRYPOINT}`;
  }
  const version = policyVersion([{ name: 'url.txt', content: Buffer.from(`${url.origin}${url.pathname}\n`) }]);
  url.searchParams.set('provenance', 'true');
  const timeoutMs = config.timeout ?? DEFAULT_TIMEOUT_MS;
  const headers: Record<string, string> = config.token ? { authorization: `Bearer ${config.token}` } : {};
  const pool = new Pool(url.origin, {
    connections: MAX_CONNECTIONS,
    connect: { timeout: timeoutMs, ...(config.ca && { ca: readCertificates(config.ca) }) },
  });
  return {
    name: 'opa',
    version,
    async decide(question) {
      try {
        const reply = (await fetchJson(pool, { url, timeoutMs, headers, body: { input: toInput(question) } })) as Reply;
        const revisions = Object.values(reply.provenance?.bundles ?? {}).flatMap(({ revision }) => revision || []);
        return { ...toAnswer(reply.result), revision: revisions.join(',') || undefined };
      } catch (error) {
        return { allow: false, error: `the OPA server at ${url.origin} failed: ${messageOf(error)}` };
      }
    },
    close: () => pool.close(),
  };
}
