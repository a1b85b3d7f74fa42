import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { ROOT } from './needs.js';
import { freePort, startServer } from './programs.js';
import { scratch, until } from './scratch.js';

const PASSWORDS = { gateway: 'gateway-password', worker: 'worker-password', console: 'console-password' };
const ENVIRONMENT = Object.fromEntries(
  Object.entries(PASSWORDS).map(([role, password]) => [`CUSTOS_${role.toUpperCase()}_PASSWORD`, password]),
);

/** The users that the manual gives, and one more for the test's own hands. */
const documentedUsers = () =>
  readFileSync(join(ROOT, 'examples/nats/users.conf'), 'utf8').replace(
    'users = [',
    '$&\n{ user: test, password: test }',
  );

/** Real NATS servers on loopback. With `users`, each role gets only the documented permissions. */
export async function startNats(t, { nodes = 1, users = false, config = '', options = {} } = {}) {
  const ports = [];
  for (let count = 0; count < nodes; count++) ports.push({ client: await freePort(), route: await freePort() });
  const routes = ports.map(({ route }) => `"nats://127.0.0.1:${route}"`);
  const folder = scratch(
    t,
    Object.fromEntries(
      ports.map(({ client, route }, index) => [
        `${index}.conf`,
        [
          `server_name: node${index}`,
          `listen: "127.0.0.1:${client}"`,
          `jetstream { store_dir: store${index}, max_file_store: 16GB }`,
          nodes > 1 ? `cluster { name: test, listen: "127.0.0.1:${route}", routes: [${routes}] }` : '',
          users ? documentedUsers() : '',
          config,
        ].join('\n'),
      ]),
    ),
  );
  const running = [];
  const servers = ports.map(({ client }) => `nats://127.0.0.1:${client}`);
  const nats = {
    folder,
    servers,
    /** A role's `queue.nats`. */
    as: (role) => ({ servers, ...(users && { user: role, password: PASSWORDS[role] }) }),
    async start(index = 0) {
      running[index] = await startServer(t, ports[index].client, 'nats-server', ['-c', `${index}.conf`], {
        cwd: folder,
        env: { ...process.env, ...ENVIRONMENT },
      });
    },
    stop: (index = 0, signal = 'SIGKILL') => running[index].stop(signal),
    signal: (name) => running[0].child.kill(name),
    /** Runs `use` on a connection of its own. */
    async client(use, role = 'test') {
      const login = users ? { user: role, pass: PASSWORDS[role] ?? 'test' } : {};
      const inboxPrefix = `custos.inbox.${role}`;
      const connection = await connect({ servers, reconnect: false, inboxPrefix, ...login, ...options });
      try {
        return await use(connection, await jetstreamManager(connection, { checkAPI: false, timeout: 2000 }));
      } finally {
        await connection.close();
      }
    },
  };
  await Promise.all(ports.map((_, index) => nats.start(index)));
  await until('JetStream to answer', () => nats.client((_, manager) => manager.getAccountInfo()).catch(() => false));
  return nats;
}
