import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { loadConfig } from '../../core/config/load.js';
import { startGateway } from '../../gateway/gateway.js';
import { readIdentity } from '../../vault/keys.js';
import { unseal } from '../../vault/seal.js';
import { send, startUpstream } from './http.js';
import { IDENTITY, KEY } from './issuer.js';
import { logIn } from './logs.js';
import { quiet, scratch, writeFiles } from './scratch.js';

/** Allows all but what lies under /admin. */
export const POLICY = `permit (principal, action, resource);
@id("admin") forbid (principal, action, resource) when { context.path like "/admin*" };`;

/** A folder with a configuration in front of a new upstream. `route` adds to the one route; `routes` replace it. */
export async function gatewayFolder(
  t,
  { route = {}, routes = [route], files = {}, handle, upstream, gateway, ...more } = {},
) {
  const target = upstream ?? (await startUpstream(t, handle));
  const config = {
    gateway: { listen: 0, drain: '0s', ...gateway },
    identity: IDENTITY,
    policy: { path: 'policy.cedar' },
    routes: routes.map((each) => ({ path: '/*', upstream: target.url, auth: 'optional', ...each })),
    ...more,
  };
  const folder = scratch(t, {
    'custos.yaml': config,
    'policy.cedar': POLICY,
    'jwks.json': { keys: [KEY.jwk] },
    ...files,
  });
  const log = logIn(folder);
  const jobs = (lane) => {
    const spool = join(log.dataDir, 'spool', lane);
    return readdirSync(spool)
      .filter((name) => name.endsWith('.json'))
      .sort()
      .map((name) => JSON.parse(readFileSync(join(spool, name), 'utf8')));
  };
  return {
    folder,
    config,
    file: join(folder, 'custos.yaml'),
    upstream: target,
    log,
    jobs,
    write: (changed) => writeFiles(folder, changed),
    decisions: () => log.records('decision'),
    decision: async ({ id }) => (await log.records('decision')).find((record) => record.id === id),
    /** The plain lines of all the evidence in the spool. */
    async evidence() {
      const open = (job) =>
        text(Readable.from(unseal(Readable.from([Buffer.from(job.sealed, 'base64')]), readIdentity(log.keysDir))));
      const batches = await Promise.all([...jobs('trigger'), ...jobs('evidence')].map(open));
      return batches
        .join('')
        .split('\n')
        .filter(Boolean)
        .map((line) => JSON.parse(line));
    },
  };
}

/** A gateway in this process. */
export async function gatewayOf(t, options = {}) {
  const made = await gatewayFolder(t, options);
  const read = () => loadConfig(made.file);
  const gateway = await startGateway({ config: read(), read, logger: quiet });
  t.teardown(gateway.close);
  return { ...made, ...gateway, url: gateway.urls.proxy, send: (path?, more?) => send(gateway.urls.proxy, path, more) };
}
