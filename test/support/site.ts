import { execFileSync } from 'node:child_process';
import { createReadStream, createWriteStream, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { verifyCustody } from '../../console/verify.js';
import { loadConfig, loadPlaces } from '../../core/config/load.js';
import { startGateway } from '../../gateway/gateway.js';
import { incidentsIn, summarize } from '../../recorder/incidents.js';
import { findLogs } from '../../recorder/verify-all.js';
import { masterPath } from '../../vault/disk.js';
import { readIdentity } from '../../vault/keys.js';
import { unseal } from '../../vault/seal.js';
import { readProc } from '../../worker/host/processes.js';
import { custos, startCustos } from './custos.js';
import { gatewayFolder } from './gateway.js';
import { send } from './http.js';
import { bearer } from './issuer.js';
import { logIn } from './logs.js';
import { collect, quiet, scratch, until, writeFiles } from './scratch.js';

const CAPTURE = [
  { when: { path: '/admin/kill' }, tier: 'full', contain: 'kill' },
  { when: { path: '/admin/look' }, tier: 'full' },
  { when: { verdict: 'deny' }, tier: 'targeted' },
];

/** A configuration for a gateway and a worker over one workload, `shop`, with ways to run them and read what they keep. */
export async function siteOf(t, workload, { budget, worker, ...more } = {}) {
  const made = await gatewayFolder(t, {
    route: { workload: 'shop', capture: CAPTURE },
    worker: { listen: more.signals && 0, budget: { rate: 100, burst: 100, ...budget }, ...worker },
    workloads: { shop: { window: '30s', ...workload } },
    ...more,
  });
  const { dataDir, keysDir } = made.log;
  const open = (incident, name) =>
    unseal(createReadStream(masterPath(dataDir, incident.id, name)), readIdentity(keysDir));
  const guardPid = () =>
    readdirSync('/proc')
      .map(Number)
      .find((pid) => pid && readProc(pid, 'cmdline')?.endsWith(`guard/main.js\0${dataDir}\0`));
  t.teardown(() => until('the guard to end', () => !guardPid()));
  let gateway;
  const site = {
    ...made,
    dataDir,
    workerLog: logIn(made.folder, 'worker'),
    guardPid,
    custos: (...args) => custos([...args, '-c', made.file]),
    start: (command, options?) => startCustos(t, command, made.file, options),
    configure: (changes) => writeFiles(made.folder, { 'custos.yaml': { ...made.config, ...changes } }),
    /** Sends a request through a real gateway, as a verified identity. Gives the decision's id. */
    async request(path, claims = {}) {
      return (await send((await site.gateway()).url, path, { headers: await bearer(claims) })).id;
    },
    gateway: () => {
      gateway ??= site.start('gateway');
      return gateway;
    },
    /** Where only the worker is under test, a gateway in this process saves the start of another. */
    async embedGateway() {
      const read = () => loadConfig(made.file);
      const { urls, close } = await startGateway({ config: read(), read, logger: quiet });
      let closing;
      const stop = () => {
        closing ??= close();
        return closing;
      };
      t.teardown(stop);
      gateway = { url: urls.proxy, stop };
    },
    async stopGateway() {
      const stopping = gateway;
      gateway = undefined;
      return (await stopping)?.stop();
    },
    /** The checks of `custos verify`, without the start of a process. Gives those that fail. */
    async faults() {
      const findings = await collect(
        verifyCustody(findLogs(dataDir, loadPlaces(made.file)), { kept: [], witnesses: [] }),
      );
      if (findings.length === 0) throw new Error('there was nothing to verify');
      return findings.filter(({ ok }) => !ok);
    },
    contain: async (...args) => (await site.custos('contain', 'shop', '--json', ...args)).lines()[0],
    incidents: async () => (await site.everything()).filter(({ cause }) => cause !== 'alerts'),
    /** With the batches of raw alerts. */
    everything: async () => (await collect(incidentsIn(dataDir))).map(summarize),
    /** The first closed incident that a decision, or a test of its summary, picks. */
    closed: (pick = () => true) =>
      until('the incident to close', async () =>
        (await site.incidents()).find(
          (incident) =>
            incident.status !== 'open' &&
            (typeof pick === 'string' ? incident.decisions.includes(pick) : pick(incident)),
        ),
      ),
    steps: async (incident) => (await site.workerLog.records()).filter((record) => record.incident === incident.id),
    recorded: (type, count = 1) =>
      until(`${count} ${type}`, async () => (await site.workerLog.records(type))[count - 1]),
    read: (incident, name) => buffer(open(incident, name)),
    json: async (incident, name) => JSON.parse(String(await site.read(incident, name))),
    /** Writes a working copy, and gives its path. */
    async copy(incident, name) {
      const path = join(scratch(t), name);
      await pipeline(open(incident, name), createWriteStream(path));
      return path;
    },
    async unpack(incident, name) {
      const folder = scratch(t);
      execFileSync('tar', ['xf', await site.copy(incident, name), '-C', folder]);
      return folder;
    },
    /** Whether the memory images hold the secret, and the sockets the connection. */
    async recovered(incident, { secret, port }) {
      const names = incident.artifacts.map(({ name }) => name);
      const images = await Promise.all(
        names.filter((name) => /^(core\.|checkpoint)/.test(name)).map((name) => site.read(incident, name)),
      );
      const { sockets = [] } = names.includes('sockets.json') ? await site.json(incident, 'sockets.json') : {};
      return {
        secret: images.some((image) => image.includes(secret)),
        connection: sockets.some(({ state, remote }) => state === 'established' && remote?.port === port),
      };
    },
  };
  return site;
}

/** A site whose gateway is already running, in this process. */
export async function embeddedSiteOf(t, workload, more?) {
  const site = await siteOf(t, workload, more);
  await site.embedGateway();
  return site;
}

export const BOTH = { secret: true, connection: true };
export const has = (incident, pattern) => incident.artifacts.some(({ name }) => pattern.test(name));
