import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { imageTar } from '../support/docker.js';
import { needs } from '../support/needs.js';
import { startDaemon } from '../support/programs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, has, siteOf } from '../support/site.js';
import { reach, uniqueName } from '../support/workloads.js';

// No kubelet runs here, so ctr starts the container with the annotations that the CRI would give it.
t.test(
  "a real containerd's container is found by its pod, checkpointed and killed",
  needs('root', 'containerd', 'ctr', 'busybox', 'criu'),
  async (t) => {
    const folder = scratch(t, {
      'config.toml': 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n',
    });
    const [socket, id, rootfs, shared] = [join(folder, 'sock'), uniqueName(), scratch(t), scratch(t)];
    const places = [
      '--config',
      `${folder}/config.toml`,
      '--root',
      `${folder}/root`,
      '--state',
      `${folder}/state`,
      '--address',
      socket,
    ];
    const ctr = (...words) => spawnSync('ctr', ['-a', socket, '-n', 'k8s.io', ...words], { encoding: 'utf8' });
    startDaemon(t, 'containerd', places, {
      before() {
        ctr('task', 'delete', '--force', id);
        ctr('container', 'delete', id);
      },
    });
    await until('containerd to start', () => existsSync(socket) && ctr('version').status === 0);
    execFileSync('tar', ['xf', imageTar(t), '-C', rootfs]);

    const pod = {
      'sandbox-namespace': 'shop',
      'sandbox-name': 'web-0',
      'container-type': 'container',
      'container-name': 'app',
    };
    const annotations = Object.entries(pod).flatMap(([key, value]) => [
      '--annotation',
      `io.kubernetes.cri.${key}=${value}`,
    ]);
    const flags = [
      '--runc-root',
      `${folder}/runc`,
      '--cgroup',
      `/${id}`,
      '--mount',
      `type=bind,src=${shared},dst=/shared,options=bind:rw`,
      '--env',
      'UV_USE_IO_URING=0',
    ];
    t.has(
      ctr(
        'run',
        '-d',
        '--null-io',
        ...flags,
        ...annotations,
        '--rootfs',
        rootfs,
        id,
        '/bin/node',
        '/victim.mjs',
        '/shared',
      ),
      { status: 0, stderr: '' },
    );
    const victim = await reach(shared, () => Number(/\s(\d+)\s+RUNNING/.exec(ctr('task', 'list').stdout)[1]));
    const planted = await victim.plant();

    const site = await siteOf(t, {
      runtime: 'containerd',
      root: `${folder}/runc/k8s.io`,
      namespace: 'shop',
      pod: 'web-0',
    });
    const incident = await site.contain();
    t.same([incident.missing, incident.contained, await site.recovered(incident, planted)], [[], true, BOTH]);
    t.same(
      [
        has(incident, /^checkpoint/),
        (await site.json(incident, 'manifest.json')).notes.filter((note) => note.includes('CRIU')),
      ],
      [true, []],
    );
    await t.resolves(until('containerd to see the kill', () => ctr('task', 'list').stdout.includes('STOPPED')));
  },
);
