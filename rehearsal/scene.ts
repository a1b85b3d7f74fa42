import { randomBytes } from 'node:crypto';
import { copyFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { stringify } from 'yaml';
import { type Child, startChild } from '../core/child.js';
import { loadPlaces, type Places } from '../core/config/load.js';
import { packageFile } from '../core/version.js';
import { type IncidentSummary, incidentsIn, summarize } from '../recorder/incidents.js';
import { createVaultKeys } from '../vault/keys.js';
import { listenOnLoopback, type Stage, waitFor } from './stage.js';

const ISSUER = 'https://idp.example';

export type Person = 'ana' | 'mallory' | 'forger' | 'anonymous';

/** Custos in front of the shop, with an issuer, its customers, and an attacker who listens for a connection. */
export interface Scene {
  readonly places: Places;
  readonly attackerPort: number;
  send(who: Person, method: string, path: string, body?: string): Promise<{ status: number; decision: string }>;
  /** Ana pays with a new random secret, and Mallory makes the shop connect to her. Gives the secret. */
  compromise(): Promise<string>;
  /** The closed incident that a decision caused. */
  incidentOf(decision: string): Promise<IncidentSummary>;
  stop(): Promise<void>;
}

/** `workload` is absent where nothing can be frozen. */
export async function setScene(stage: Stage, shopPort: number, workload: object | undefined): Promise<Scene> {
  const tokens = await issueTokens(stage.folder);
  const file = join(stage.folder, 'custos.yaml');
  copyFileSync(packageFile('examples/cedar/policy.cedar'), join(stage.folder, 'policy.cedar'));
  writeFileSync(file, stringify(configuration(shopPort, workload)));
  const places = loadPlaces(file);
  await createVaultKeys(places.keysDir);

  const children: Child[] = [startChild('gateway', file), startChild('worker', file)];
  const stop = async (): Promise<void> => {
    for (const child of children) await child.stop();
  };
  stage.atEnd(stop);
  const attacker = createServer((socket) => socket.on('error', () => {}).unref());
  stage.atEnd(() => attacker.close());
  const attackerPort = await listenOnLoopback(attacker);
  const [urls] = await Promise.all(children.map(({ ready }) => ready));

  const send: Scene['send'] = async (who, method, path, body) => {
    const reply = await fetch(`${urls?.proxy}${path}`, {
      method,
      body,
      headers: who === 'anonymous' ? {} : { authorization: `Bearer ${tokens[who]}` },
    });
    await reply.arrayBuffer();
    return { status: reply.status, decision: reply.headers.get('custos-decision') ?? '' };
  };
  const closed = async (decision: string): Promise<IncidentSummary | undefined> => {
    for await (const incident of incidentsIn(places.dataDir)) {
      const summary = summarize(incident);
      if (summary.status !== 'open' && summary.decisions.includes(decision)) return summary;
    }
    return undefined;
  };
  return {
    places,
    attackerPort,
    send,
    stop,
    async compromise() {
      const secret = `card-${randomBytes(12).toString('hex')}`;
      const replies = [
        await send('ana', 'POST', '/orders/pay', secret),
        await send('mallory', 'GET', `/orders/import?port=${attackerPort}`),
      ];
      if (replies.some(({ status }) => status !== 200))
        throw new Error(`the shop answered ${replies.map(({ status }) => status).join(' and ')}`);
      return secret;
    },
    incidentOf: (decision) => waitFor('the incident to close', () => closed(decision)),
  };
}

function configuration(shopPort: number, workload: object | undefined): object {
  const tripwire = {
    name: 'tripwire',
    when: { path: '/admin/export', verdict: 'deny' },
    ...(workload ? { tier: 'full', contain: 'kill' } : { tier: 'targeted' }),
  };
  return {
    logLevel: 'error',
    gateway: { listen: '127.0.0.1:0' },
    identity: { issuers: [{ issuer: ISSUER, audience: 'shop', jwks: 'jwks.json' }] },
    policy: { engine: 'cedar', path: 'policy.cedar' },
    routes: [
      {
        path: '/*',
        upstream: `http://127.0.0.1:${shopPort}`,
        auth: 'optional',
        workload: workload && 'shop',
        capture: [tripwire],
      },
    ],
    worker: { budget: { minFree: '16MiB' } },
    console: { listen: '127.0.0.1:0' },
    workloads: { shop: workload && { ...workload, window: '10s' } },
  };
}

async function issueTokens(folder: string): Promise<Record<Exclude<Person, 'anonymous'>, string>> {
  const [real, forged] = await Promise.all([generateKeyPair('ES256'), generateKeyPair('ES256')]);
  writeFileSync(
    join(folder, 'jwks.json'),
    JSON.stringify({ keys: [{ ...(await exportJWK(real.publicKey)), kid: 'demo' }] }),
  );
  const sign = (sub: string, role: string, { privateKey } = real): Promise<string> =>
    new SignJWT({ iss: ISSUER, aud: 'shop', sub, roles: [role] })
      .setProtectedHeader({ alg: 'ES256', kid: 'demo' })
      .setExpirationTime('10m')
      .sign(privateKey);
  return {
    ana: await sign('ana', 'customer'),
    mallory: await sign('mallory', 'customer'),
    forger: await sign('mallory', 'admin', forged),
  };
}
