import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { loadConfig } from '../../core/config/load.js';
import { startGateway } from '../../gateway/gateway.js';
import { incidentsIn, summarize } from '../../recorder/incidents.js';
import { signedSize } from '../../recorder/unsigned.js';
import { readProc } from '../../worker/host/processes.js';
import { consoleOf } from './console.js';
import { custos, startCustos } from './custos.js';
import { metric } from './detectors.js';
import { gatewayFolder } from './gateway.js';
import { send } from './http.js';
import { bearer } from './issuer.js';
import { logIn } from './logs.js';
import { collect, scratch, until } from './scratch.js';

export const CAPTURE = [
  { when: { path: '/admin/*/kill' }, tier: 'full', contain: 'kill' },
  { when: { path: '/admin/*/look' }, tier: 'full' },
  { when: { path: '/admin/*/revoke' }, tier: 'targeted', contain: 'revoke-principal' },
  { when: { verdict: 'deny' }, tier: 'targeted' },
];
/** A route to each workload, under /admin/NAME/, and one for all else. */
export const routesTo = (...workloads) => [
  ...workloads.map((workload) => ({ path: `/admin/${workload}/*`, workload, capture: CAPTURE })),
  {},
];

/** A console, and ways to add gateways and workers that share no folder with it or with each other. */
export async function fleetOf(t, nats, { prefix = undefined, env = process.env, ...ofConsole } = {}) {
  const queue = (role, more = {}) => ({ nats: { ...nats.as(role), prefix, ...more } });
  const site = await consoleOf(t, { queue: queue('console'), ...ofConsole });
  const operator = await site.token('olga', 'operator');
  const credential = async (role, forMs = 600_000) =>
    (await site.call(operator, '/v1/credentials', { role, forMs })).json();
  const secrets = { gateway: (await credential('gateway')).secret, worker: (await credential('worker')).secret };

  const memberIn = (folder, writer) => {
    const [log, copy] = [logIn(folder, writer), logIn(site.folder, writer)];
    return {
      folder,
      writer,
      log,
      copy,
      file: join(folder, 'custos.yaml'),
      custos: (...args) => custos([...args, '-c', join(folder, 'custos.yaml')], { env }),
      /** Waits until the console has signed for all that the log holds now. */
      async copied() {
        const size = (await log.records()).at(-1).seq + 1;
        await until(`the copy of ${writer}`, () => signedSize(copy.folder) >= size);
      },
    };
  };

  return {
    ...site,
    operator,
    credential,
    secrets,
    queue,
    incidents: async () => (await collect(incidentsIn(site.dataDir))).map(summarize),

    /** It is not started yet. `start` runs it in this process, and `spawn` in one of its own. */
    async gateway(replica, { secret = secrets.gateway, nats: more = {}, ...options } = {}) {
      const made = await gatewayFolder(t, {
        replica,
        queue: queue('gateway', { enrolment: secret ? 'credential' : undefined, ...more }),
        gateway: { admin: 0 },
        files: { credential: `${secret}\n` },
        ...options,
      });
      const said = [];
      const gateway = {
        ...made,
        ...memberIn(made.folder, `gateway-${replica}`),
        said,
        running: undefined,
        async start() {
          const read = () => loadConfig(made.file);
          const logger = pino({}, { write: (line) => said.push(JSON.parse(line).msg) });
          gateway.running = await startGateway({ config: read(), read, logger });
          t.teardown(gateway.running.close);
          return gateway;
        },
        async spawn() {
          gateway.running = await startCustos(t, 'gateway', made.file);
          return gateway;
        },
        stop: () => gateway.running.close(),
        request: async (path = '/', claims = {}) =>
          send(gateway.running.urls.proxy, path, { headers: await bearer(claims) }),
        metric: (series) => metric(gateway.running.urls.admin, series),
        says: (pattern) => until(`the gateway to say ${pattern}`, () => said.find((line) => pattern.test(line))),
      };
      return gateway;
    },

    worker(replica, workloads, { budget = {}, worker = {}, ...more } = {}) {
      const folder = scratch(t, {
        credential: secrets.worker,
        'custos.yaml': {
          replica,
          queue: queue('worker', { enrolment: 'credential' }),
          worker: { listen: 0, budget: { rate: 100, burst: 100, ...budget }, ...worker },
          workloads: Object.fromEntries(
            Object.entries(workloads).map(([name, each]) => [
              name,
              { window: '30s', contain: ['kill', 'pause', 'revoke-principal'], ...each },
            ]),
          ),
          ...more,
        },
      });
      const member = memberIn(folder, `worker-${replica}`);
      const hasGuard = () =>
        readdirSync('/proc').some(
          (pid) => Number(pid) && readProc(Number(pid), 'cmdline')?.endsWith(`\0${member.log.dataDir}\0`),
        );
      t.teardown(() => until('the guard to end', () => !hasGuard()));
      const incidents = async () => (await collect(incidentsIn(member.log.dataDir))).map(summarize);
      const self = {
        ...member,
        running: undefined,
        incidents,
        async start() {
          self.running = await startCustos(t, 'worker', member.file, { env });
          return self;
        },
        stop: (signal?) => self.running.stop(signal),
        metric: (series) => metric(self.running.urls.admin, series),
        closed: ({ id }) =>
          until(`the incident of ${id} to close`, async () =>
            (await incidents()).find(({ status, decisions }) => status !== 'open' && decisions.includes(id)),
          ),
      };
      return self;
    },
  };
}
