import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { engineVictim, imageTar, removeCgroups, unmountBelow } from '../support/docker.js';
import { needs } from '../support/needs.js';
import { startDaemon } from '../support/programs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, siteOf } from '../support/site.js';
import { uniqueName } from '../support/workloads.js';

t.test('a Podman container, through the same API', needs('root', 'podman', 'busybox', 'runc'), async (t) => {
  const folder = scratch(t, {
    'containers.conf': '[containers]\ndefault_ulimits = []\n[engine]\nlock_type = "file"\n',
  });
  const [socket, parent] = [join(folder, 'sock'), uniqueName()];
  const env = { ...process.env, CONTAINERS_CONF: join(folder, 'containers.conf') };
  const places = ['root', 'runroot', 'tmpdir'].flatMap((name) => [`--${name}`, join(folder, name)]);
  const flags = [...places, '--cgroup-manager', 'cgroupfs', '--events-backend', 'none', '--runtime', 'runc'];
  const podman = (...words) =>
    execFileSync('podman', [...flags, ...words], { encoding: 'utf8', stdio: 'pipe', env }).trim();
  podman('import', imageTar(t), 'victim');
  startDaemon(t, 'podman', [...flags, 'system', 'service', '--time', '0', `unix://${socket}`], {
    env,
    async after() {
      unmountBelow(folder);
      await until('its cgroups to go', () =>
        Promise.resolve(parent)
          .then(removeCgroups)
          .then(
            () => true,
            () => false,
          ),
      );
    },
  });
  await until('its API', () => existsSync(socket));

  const limits = ['--ulimit', 'nofile=1024:1024', '--ulimit', 'nproc=1024:1024'];
  const victim = await engineVictim(t, podman, socket, [
    '--pull',
    'never',
    '--network',
    'none',
    '--log-driver',
    'k8s-file',
    '--cgroup-parent',
    `/${parent}`,
    ...limits,
  ]);
  const planted = await victim.plant();
  await victim.order('run', "fs.writeFileSync('/tmp/dropped', 'tool')");
  const site = await siteOf(t, victim.workload);
  const incident = await site.contain();
  t.same([incident.missing, incident.contained, await site.recovered(incident, planted)], [[], true, BOTH]);
  t.equal(readFileSync(join(await site.unpack(incident, 'rootfs-diff.tar'), 'tmp/dropped'), 'utf8'), 'tool');
  t.match(String(await site.read(incident, 'output.log')), 'the victim is up');
});
