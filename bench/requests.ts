import { type ChildProcess, execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import autocannon from 'autocannon';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { findProgram } from '../core/programs.js';
import { packageFile } from '../core/version.js';
import type { Stage } from '../rehearsal/stage.js';
import { interleave, printTable, ratios, spread } from './statistics.js';

const CORES = availableParallelism();
const ROUNDS = 5;
const SECONDS = 3;
const PRINCIPALS = 100;
const ISSUER = 'https://idp.example';

const example = (name: string): string => packageFile(`examples/${name}`);
const POLICIES = {
  Cedar: { engine: 'cedar', path: example('cedar/policy.cedar') },
  OPA: { engine: 'opa', path: example('opa/policy.rego') },
  Casbin: { engine: 'casbin', model: example('casbin/model.conf'), path: example('casbin/policy.csv') },
};

/** Where it can be done, the gateway gets the first core, and the load and the upstream the others. */
function pin(pid: number | undefined, cores: string): void {
  if (findProgram('taskset') && CORES > 1) execFileSync('taskset', ['-apc', cores, String(pid)]);
}

async function start(stage: Stage, ...args: string[]): Promise<{ child: ChildProcess; url: string }> {
  const child = fork(new URL('./subject.js', import.meta.url), args);
  const exited = once(child, 'exit');
  stage.atEnd(() => child.kill() && exited);
  const [url] = await Promise.race([
    once(child, 'message'),
    exited.then(() => Promise.reject(new Error(`the ${args[0]} did not start`))),
  ]);
  return { child, url };
}

async function signedRequests(folder: string): Promise<autocannon.Request[]> {
  const { publicKey, privateKey } = await generateKeyPair('RS256');
  writeFileSync(join(folder, 'jwks.json'), JSON.stringify({ keys: [await exportJWK(publicKey)] }));
  const sign = (n: number): Promise<string> =>
    new SignJWT({ iss: ISSUER, aud: 'shop', sub: `user-${n}`, roles: ['customer'] })
      .setProtectedHeader({ alg: 'RS256' })
      .setExpirationTime('1h')
      .sign(privateKey);
  return Promise.all(
    Array.from({ length: PRINCIPALS }, async (_, n) => ({
      path: `/orders/${n}`,
      headers: { authorization: `Bearer ${await sign(n)}` },
    })),
  );
}

/** Requests a second through each engine, with recording on and off. */
export async function benchRequests(stage: Stage): Promise<void> {
  const requests = await signedRequests(stage.folder);
  const upstream = await start(stage, 'upstream');
  const others = `1-${CORES - 1}`;
  const rows: string[][] = [];
  for (const [name, policy] of Object.entries(POLICIES)) {
    if (policy.engine === 'opa' && !findProgram('opa')) {
      rows.push([name, 'needs opa', '', '']);
      continue;
    }
    const file = join(stage.folder, `${name}.json`);
    const identity = { issuers: [{ issuer: ISSUER, audience: 'shop', jwks: 'jwks.json' }] };
    writeFileSync(
      file,
      JSON.stringify({
        dataDir: name,
        gateway: { listen: 0 },
        identity,
        policy,
        routes: [{ path: '/*', upstream: upstream.url }],
      }),
    );
    const { child, url } = await start(stage, 'gateway', file);
    const measure = async (recording: boolean): Promise<number> => {
      child.send(recording);
      await once(child, 'message');
      const result = await autocannon({ url, requests, connections: 64, duration: SECONDS });
      if (result.non2xx + result.errors > 0)
        throw new Error(`${name}: ${result.non2xx + result.errors} requests failed`);
      return result.requests.total / result.duration;
    };
    for (const [pid, cores] of [
      [child.pid, '0'],
      [upstream.child.pid, others],
      [process.pid, others],
    ] as const)
      pin(pid, cores);
    await interleave(1, { on: () => measure(true), off: () => measure(false) });
    const { on, off } = await interleave(ROUNDS, { on: () => measure(true), off: () => measure(false) });
    rows.push([name, spread(on, 0), spread(off, 0), spread(ratios(on, off), 2)]);
    child.kill();
    pin(process.pid, `0-${CORES - 1}`);
  }
  printTable(['Engine', 'Recording on, requests/s', 'Recording off, requests/s', 'On / off'], rows);
}
