import { join } from 'node:path';
import { newToken } from '../../console/access/local-tokens.js';
import { ROUTES } from '../../console/api/server.js';
import { startConsole } from '../../console/console.js';
import { verifyCustody } from '../../console/verify.js';
import { formatTime } from '../../core/clock.js';
import { keyedClasses } from '../../core/config/classes.js';
import { loadConfig } from '../../core/config/load.js';
import { newId } from '../../core/ids.js';
import { signedSize } from '../../recorder/unsigned.js';
import { findLogs } from '../../recorder/verify-all.js';
import { diskVault, masterPath } from '../../vault/disk.js';
import { createVaultKeys, readRecipient } from '../../vault/keys.js';
import { sealBuffer } from '../../vault/seal.js';
import { casesOf } from './cases.js';
import { send } from './http.js';
import { logIn } from './logs.js';
import { collect, quiet, scratch, until, writeFiles } from './scratch.js';

export const WHY = { reason: 'case 7' };

/** Throws unless the route's entry in the OpenAPI document allows this reply. */
function holdToDocument(method, path, { status, json }) {
  const route = ROUTES.find(
    (each) =>
      each.method === method && new RegExp(`^${each.path.replace(/\{\w+\}/g, '[^/]+')}$`).test(path.split('?')[0]),
  );
  if (!route || status >= 400) return;
  const [, schema] = route.replies[status];
  if (schema !== 'bytes') schema.parse(json());
}

/** A console in this process, beside a worker's log that the test writes. */
export async function consoleOf(t, { console: section = {}, files = {}, logger = quiet, ...more } = {}) {
  let config = { console: { listen: 0, interval: '50ms', ...section }, ...more };
  let running;
  let workerLog;
  const folder = scratch(t, { 'custos.yaml': config, ...files });
  t.teardown(async () => {
    await running?.close();
    await workerLog?.close();
  });
  const file = join(folder, 'custos.yaml');
  const [log, worker] = [logIn(folder, 'console'), logIn(folder, 'worker')];
  const { dataDir, keysDir } = log;
  for (const dataClass of [undefined, ...keyedClasses(loadConfig(file))]) await createVaultKeys(keysDir, dataClass);
  const call = async (token, path, body?) => {
    const method = body ? 'POST' : 'GET';
    const headers = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(body && { 'content-type': 'application/json' }),
    };
    const reply = await send(running.url, path, { method, headers, body: body && JSON.stringify(body) });
    holdToDocument(method, path, reply);
    return reply;
  };
  const site = {
    folder,
    file,
    dataDir,
    keysDir,
    log,
    worker,
    call,
    url: () => running.url,
    custody: () => running.custody,
    master: (incident, name = 'core.1') => masterPath(dataDir, incident, name),
    async start(changes = {}) {
      await site.stop();
      config = { ...config, ...changes };
      writeFiles(folder, { 'custos.yaml': config });
      running = await startConsole({ config: loadConfig(file), logger });
    },
    async stop() {
      await running?.close();
      running = undefined;
    },
    async workerLog(options = {}) {
      workerLog ??= await worker.open(options);
      return workerLog;
    },
    async stopWorker() {
      await workerLog?.close();
      workerLog = undefined;
    },
    /** Seals an artifact as a worker does. */
    async seal(incident, artifact, content, more = {}) {
      const { sealed, ...digest } = await sealBuffer(Buffer.from(content), readRecipient(keysDir, more.class));
      const stored = await diskVault(dataDir).put(incident, artifact, [sealed]);
      await (await site.workerLog()).append({
        type: 'artifact.sealed',
        incident,
        artifact,
        ...digest,
        stored,
        ...more,
      });
    },
    /** Writes records as a gateway does. Gives their ids. */
    decide: (...entries) => casesOf(t, folder).write('gateway', entries),
    /** A closed incident. Gives its id. */
    async incident(
      artifacts = { 'core.1': 'a secret' },
      { tier = 'full', decision = undefined, opened = {}, steps = [], ...more } = {},
    ) {
      const [incident, writer] = [newId(Date.now()), await site.workerLog()];
      const now = formatTime(Date.now());
      const cause = { cause: 'request', signalled: now, received: now, contain: [], workload: 'shop' };
      await writer.append({ type: 'incident.opened', incident, tier, decision, ...cause, ...opened });
      for (const step of steps)
        await writer.append({ ...(step.type === 'incident.joined' && cause), incident, ...step });
      for (const [name, content] of Object.entries(artifacts)) await site.seal(incident, name, content, more);
      await writer.append({ type: 'incident.closed', incident, status: 'complete', missing: [] });
      await writer.checkpoint();
      return incident;
    },
    async token(name, roles, forMs = 600_000) {
      const { token, order } = newToken(
        { name, roles: [roles].flat(), operator: 'test' },
        forMs,
        running.custody.signer,
      );
      await call(undefined, '/v1/tokens', { order });
      return token;
    },
    /** Has another person approve the request in a reply. Gives its id. */
    async approve(reply) {
      site.approver ??= await site.token('second', 'approver');
      const approved = await call(site.approver, `/v1/requests/${reply.json().id}/approve`, {});
      if (approved.status !== 200) throw new Error(`not approved: ${reply.text} ${approved.text}`);
      return approved.json().id;
    },
    grant: async (token, incident, more = {}) =>
      site.approve(await call(token, '/v1/requests', { incident, ...WHY, ...more })),
    /** Asks, has it approved, and does it. */
    async withTwo(token, path, body = WHY) {
      await site.approve(await call(token, path, body));
      return call(token, path, body);
    },
    read: (token, incident, name = 'core.1') => call(token, `/v1/incidents/${incident}/artifacts/${name}`),
    /** Waits for a record to be written and signed. */
    recorded: (type, pick = () => true) =>
      until(`a ${type} record`, async () =>
        (await log.records(type).catch(() => [])).find((record) => pick(record) && record.seq < signedSize(log.folder)),
      ),
    witnessed: (name, size) => site.recorded('log.witnessed', (record) => record.log === name && record.size >= size),
    /** What `custos verify` finds wrong. */
    async faults(trust = {}) {
      const found = findLogs(dataDir, { dataDir, keysDir });
      const findings = await collect(
        verifyCustody(found, { keys: undefined, kept: [], witnesses: [], ...trust }, running?.custody.store),
      );
      return findings.filter(({ ok }) => !ok).map(({ fault, ...rest }) => ({ ...rest, ...fault }));
    },
  };
  await site.start();
  return site;
}
