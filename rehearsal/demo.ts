import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { shellWord } from '../core/programs.js';
import { counted, formatDuration } from '../core/words.js';
import { type IncidentSummary, incidentsIn } from '../recorder/incidents.js';
import { logFolder } from '../recorder/read.js';
import { segmentName } from '../recorder/verify/segments.js';
import { findLogs, type Verified, verifyLogs } from '../recorder/verify-all.js';
import type { SocketEntry } from '../worker/collectors/socket-tables.js';
import { sendOrder } from '../worker/orders.js';
import { Evidence } from './evidence.js';
import { KEPT_MS, leaveConsole } from './kept-console.js';
import { type Person, type Scene, setScene } from './scene.js';
import { containersLack, freePort, type Shop, Stage } from './stage.js';

/** Tells one step. `facts` are what `--json` adds to its words. */
export type Tell = (step: string, text: string, facts?: object) => Promise<void>;

/** The whole story. Every line reports what has just been observed; false if any is not as it should be. */
export async function runDemo(keep: boolean, tell: Tell): Promise<boolean> {
  const stage = new Stage(keep);
  try {
    const { shop, port, lack } = await openShop(stage);
    const canFreeze = process.platform === 'linux';
    const scene = await setScene(stage, port, canFreeze ? stage.workload(!lack) : undefined);
    const where = lack ? `as a process (runc and CRIU are not used: that needs ${lack})` : 'in a runc container';
    await tell('start', `A small shop runs ${where}, behind a gateway, with a worker beside it.\n`, {
      runtime: lack ? 'process' : 'runc',
    });
    let ok = await showRequests(scene, tell);
    if (canFreeze) {
      ok = (await withoutCustos(scene, shop, tell)) && ok;
      await stage.startShop(port, !lack);
      ok = (await withCustos(scene, tell)) && ok;
    } else ok = (await targetedOnly(scene, tell)) && ok;
    await scene.stop();
    ok = (await showLog(scene, tell)) && ok;
    const file = join(stage.folder, 'custos.yaml');
    if (keep) await tellConsole(file, scene, tell);
    await tell(
      'end',
      keep
        ? `\nIt is all kept. Look with: custos incidents -c ${shellWord(file)}`
        : '\nTo put it in front of a service of your own: custos init DIR --upstream URL',
      { ok, folder: keep ? stage.folder : undefined },
    );
    return ok;
  } finally {
    await stage.clear();
  }
}

async function openShop(stage: Stage): Promise<{ shop: Shop; port: number; lack: string | undefined }> {
  const lack = containersLack();
  const tried = await freePort();
  const contained = lack ? undefined : await stage.startShop(tried, true).catch(() => undefined);
  if (contained) return { shop: contained, port: tried, lack };
  const port = await freePort();
  return { shop: await stage.startShop(port, false), port, lack: lack ?? 'a host on which runc can start a container' };
}

const REQUESTS: [who: Person, words: string, path: string, expected: number][] = [
  ['anonymous', 'a visitor', '/public/catalog', 200],
  ['ana', 'Ana, a customer', '/orders/7', 200],
  ['mallory', 'Mallory, a customer', '/admin/users', 403],
  ['forger', 'a forged admin token', '/admin/users', 401],
];

async function showRequests(scene: Scene, tell: Tell): Promise<boolean> {
  await tell('requests', '1. Each request is decided by a policy, and recorded before it goes on.');
  let ok = true;
  for (const [who, words, path, expected] of REQUESTS) {
    const reply = await scene.send(who, 'GET', path);
    ok &&= reply.status === expected;
    await tell(
      'request',
      `   ${words.padEnd(21)} GET ${path.padEnd(16)} ${reply.status}  record ${reply.decision}`,
      reply,
    );
  }
  return ok;
}

/** Searches an incident's evidence and tells what is in it. */
async function tellFindings(
  scene: Scene,
  incident: IncidentSummary,
  secret: string,
  step: string,
  tell: Tell,
): Promise<boolean[]> {
  const evidence = new Evidence(scene.places, incident);
  const memory = await evidence.memoryHolding(secret);
  const { sockets = [] } = (await evidence.json<{ sockets: SocketEntry[] }>('sockets.json')) ?? {};
  const link = sockets.find(({ remote, state }) => remote?.port === scene.attackerPort && state === 'established');
  const lines = [
    `   the secret:            ${memory ? `recovered, ${secret}, from ${memory}` : 'lost'}`,
    `   Mallory's connection:  ${link ? `recovered, established to ${link.remote?.address}:${link.remote?.port}` : 'lost'}`,
  ];
  await tell(step, lines.join('\n'), {
    incident: incident.id,
    status: incident.status,
    secret: memory !== undefined,
    connection: link !== undefined,
  });
  return [memory !== undefined, link !== undefined];
}

async function withoutCustos(scene: Scene, shop: Shop, tell: Tell): Promise<boolean> {
  const secret = await scene.compromise();
  await tell(
    'attack',
    "\n2. Ana pays with a random secret, which is only ever in the shop's memory. Mallory makes the shop connect to her.",
  );
  await shop.kill();
  await tell('kill', '   Without Custos, the shop is killed at once. A capture that comes after the kill finds:');
  const incident = await sendOrder(scene.places.dataDir, 'contain', {
    workload: 'shop',
    contain: [],
    operator: 'demo',
  });
  return incident !== undefined && !(await tellFindings(scene, incident, secret, 'without', tell)).includes(true);
}

async function withCustos(scene: Scene, tell: Tell): Promise<boolean> {
  const secret = await scene.compromise();
  const { status, decision } = await scene.send('mallory', 'GET', '/admin/export');
  await tell(
    'tripwire',
    `\n3. The same again, with Custos. Mallory goes on to GET /admin/export, a tripwire: ${status}, record ${decision}.`,
  );
  const incident = await scene.incidentOf(decision);
  const { signalToHoldMs = Number.NaN, captureMs = Number.NaN } = incident.timings;
  const byCriu = incident.artifacts.some(({ name }) => name === 'checkpoint.tar');
  const note = await new Evidence(scene.places, incident).criuNote();
  const method = byCriu ? 'runc and CRIU' : `the embedded reader${note ? ` (${note})` : ''}`;
  const end = incident.contained ? 'and only then killed it' : 'but did not kill it';
  await tell(
    'capture',
    `   The worker froze the shop ${signalToHoldMs.toFixed(0)} ms later, captured it in ${captureMs.toFixed(0)} ms with ${method}, ${end}.`,
    { method: byCriu ? 'criu' : 'core', contained: incident.contained },
  );
  for (const { part, reason } of incident.missing) await tell('missing', `   Missing ${part}: ${reason}`);
  return !(await tellFindings(scene, incident, secret, 'with', tell)).includes(false) && incident.contained;
}

async function targetedOnly(scene: Scene, tell: Tell): Promise<boolean> {
  const { status, decision } = await scene.send('mallory', 'GET', '/admin/export');
  const incident = await scene.incidentOf(decision);
  const kept = await new Evidence(scene.places, incident).json<{ claims: { sub: string }; token: string }>(
    'requests.jsonl',
  );
  await tell(
    'targeted',
    `\n2. Mallory tries GET /admin/export, a tripwire: ${status}. The encrypted evidence has the claims of "${kept?.claims.sub}" and her token's hash, ${kept?.token.slice(0, 12)}….`,
  );
  await tell('linux', '\n3. Freezing the shop and keeping its memory and connections before it is killed needs Linux.');
  return kept?.claims.sub === 'mallory';
}

async function tellConsole(file: string, { places }: Scene, tell: Tell): Promise<void> {
  let last = '';
  for await (const { id } of incidentsIn(places.dataDir)) last = id;
  const { url, pid, investigator, approver } = await leaveConsole(file);
  const links = {
    investigator: `${url}/incidents/${last}#token=${investigator}`,
    approver: `${url}/requests#token=${approver}`,
  };
  const lines = [
    '\n5. The console is running. This link signs you in, as an investigator:',
    `   ${links.investigator}`,
    '   Reading the evidence takes a second person. To play the approver, open this one in another tab:',
    `   ${links.approver}`,
    `   It stops after ${formatDuration(KEPT_MS)}, when its folder is removed, or with: kill ${pid}`,
  ];
  await tell('console', lines.join('\n'), { ...links, pid });
}

async function showLog({ places }: Scene, tell: Tell): Promise<boolean> {
  const verify = async (): Promise<Verified[]> => {
    const results: Verified[] = [];
    for await (const result of verifyLogs(findLogs(places.dataDir, places), undefined, [])) results.push(result);
    return results;
  };
  const before = await verify();
  const verified = before.every(({ ok }) => ok);
  const sizes = before.map(
    (result) =>
      `the ${result.log}'s ${result.ok ? counted(result.records, 'record') : `FAILS: ${result.fault.message}`}`,
  );
  await tell('verify', `\n4. The signed logs ${verified ? 'verify' : 'do not verify'}: ${sizes.join(' and ')}.`, {
    verified,
  });

  const file = join(logFolder(places.dataDir, 'gateway'), segmentName(0));
  const original = readFileSync(file, 'utf8');
  writeFileSync(file, original.replace('"sub":"mallory"', '"sub":"mallary"'));
  const caught = (await verify()).find((result) => !result.ok);
  writeFileSync(file, original);
  await tell(
    'tamper',
    `   One byte is changed, "mallory" to "mallary". ${caught ? `It is caught: ${caught.fault.message}.` : 'It is NOT caught.'}`,
    { caught: caught !== undefined },
  );
  return verified && caught !== undefined;
}
