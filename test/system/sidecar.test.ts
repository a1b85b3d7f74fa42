import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import t from 'tap';
import { parseAllDocuments } from 'yaml';
import { shellWord } from '../../core/programs.js';
import { MAIN, spawnPlain } from '../support/custos.js';
import { fleetOf, routesTo } from '../support/fleet.js';
import { send } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { startNats } from '../support/nats.js';
import { needs } from '../support/needs.js';
import { until } from '../support/scratch.js';
import { readText } from '../support/sources.js';
import { sleeper } from '../support/workloads.js';

const DATA = '/var/lib/custos';
const podIn = (file) => parseAllDocuments(readText(`deploy/kubernetes/${file}`))[0].toJS().spec.template.spec;

/** The commands that make a container's hostPath mounts as a kubelet does, with `node` and `inside` in place of DATA. */
function mountsOf({ volumes }, { volumeMounts }, { node, inside, pod }) {
  return volumeMounts.flatMap(({ name, mountPath, subPathExpr, readOnly }) => {
    const volume = volumes.find((each) => each.name === name).hostPath?.path.replace(DATA, node);
    if (!volume) return [];
    const source = join(volume, subPathExpr?.replace('$(POD_NAME)', pod) ?? '');
    if (subPathExpr) {
      mkdirSync(source);
      chmodSync(source, statSync(volume).mode);
    }
    const [from, to] = [source, mountPath.replace(DATA, inside)].map(shellWord);
    return [`mkdir -p ${to}`, `mount --bind ${readOnly ? '-o ro' : ''} ${from} ${to}`];
  });
}

t.test(
  "with the manifests' user and mounts and no NATS, a sidecar's job is done, and its log outlives it",
  needs('root', 'nats-server', 'setpriv', 'unshare'),
  async (t) => {
    const fleet = await fleetOf(t, await startNats(t));
    const worker = fleet.worker('node', { shop: (await sleeper(t)).workload });
    const node = worker.log.dataDir;
    const [{ command, securityContext: preparer }] = podIn('custos/worker.yaml').initContainers;
    mkdirSync(node);
    execFileSync(command[0], command.slice(1), { cwd: node, gid: preparer.runAsGroup });
    await worker.start();

    const pod = podIn('shop/shop.yaml');
    const [sidecar] = pod.initContainers;
    const nats = { servers: 'nats://127.0.0.1:1', worker: 'node' };
    const gateway = await fleet.gateway('shop-1', { nats, keysDir: 'data/keys', routes: routesTo('shop') });
    const { runAsUser, runAsGroup } = sidecar.securityContext;
    // The one capability lets it read this checkout, wherever that lies. It can write nothing more by it.
    const user = `--reuid=${runAsUser} --regid=${runAsGroup} --clear-groups --inh-caps=+dac_read_search --ambient-caps=+dac_read_search`;
    const script = [
      ...mountsOf(pod, sidecar, { node, inside: gateway.log.dataDir, pod: 'shop-1' }),
      `exec setpriv ${user} "$@"`,
    ].join('\n');
    const run = [process.execPath, MAIN, 'gateway', '--json', '-c', gateway.file];
    const child = spawnPlain('unshare', ['--mount', 'sh', '-ec', script, '-', ...run], {
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const [exited, said] = [once(child, 'exit'), []];
    child.stderr.on('data', (chunk) => said.push(chunk));
    t.teardown(() => child.kill('SIGKILL'));
    const [ready] = await Promise.race([
      once(createInterface({ input: child.stdout }), 'line'),
      exited.then(() => Promise.reject(new Error(`the sidecar ended: ${said}`))),
    ]);

    const reply = await send(JSON.parse(ready).urls.proxy, '/admin/shop/kill', { headers: await bearer() });
    t.has(await worker.closed(reply), { contained: true });
    child.kill('SIGKILL');
    await exited;
    t.ok(existsSync(join(node, 'replicas/shop-1/keys/gateway-shop-1.key')));
    const copied = await until(
      "the console's copy",
      async () => existsSync(gateway.copy.first) && (await gateway.copy.records('decision'))[0],
    );
    t.has(copied, { id: reply.id, resource: '/admin/shop/kill' });
  },
);
