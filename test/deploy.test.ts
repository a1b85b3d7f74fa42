import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, readFileSync, statSync } from 'node:fs';
import { join, posix } from 'node:path';
import t from 'tap';
import { parse, parseAllDocuments } from 'yaml';
import { loadConfig, loadPlaces } from '../core/config/load.js';
import { loadEngine } from '../engines/load.js';
import { LANES } from '../queue/spool-files.js';
import { needs, ROOT } from './support/needs.js';
import { scratch } from './support/scratch.js';
import { readText, sources } from './support/sources.js';

const KUBECTL = needs('kubectl');
const objects = KUBECTL.skip
  ? []
  : parseAllDocuments(
      execFileSync('kubectl', ['kustomize', join(ROOT, 'deploy/kubernetes')], { encoding: 'utf8' }),
    ).map((document) => document.toJS());
const ofKind = (pattern) => objects.filter(({ kind }) => pattern.test(kind));

/** The container that runs `custos ROLE`, with its pod, its files and the volume that each path is on. */
function running(role) {
  const [found] = ofKind(/^(DaemonSet|StatefulSet|Deployment)$/).flatMap(({ metadata, spec: { template } }) =>
    [...(template.spec.initContainers ?? []), ...template.spec.containers]
      .filter(({ command }) => command?.join(' ') === `custos ${role}`)
      .map((container) => ({ ...container, ...metadata, pod: template.spec, labels: template.metadata.labels })),
  );
  const mountOf = (path) => {
    const mount = found.volumeMounts.findLast(({ mountPath }) => `${path}/`.startsWith(`${mountPath}/`));
    return mount && { ...found.pod.volumes.find(({ name }) => name === mount.name), ...mount };
  };
  const { name } = mountOf('/etc/custos').configMap;
  const { data } = ofKind(/ConfigMap/).find(
    ({ metadata }) => metadata.name === name && metadata.namespace === found.namespace,
  );
  const env = Object.fromEntries((found.env ?? []).map(({ name, valueFrom }) => [name, valueFrom.fieldRef.fieldPath]));
  const load = role === 'guard' ? loadPlaces : loadConfig;
  return { ...found, mountOf, config: load(join(scratch(t, data), 'custos.yaml'), env) };
}

t.test(
  'each configuration in the manifests loads, and finds its files, its ports and its peers',
  KUBECTL,
  async (t) => {
    const [gateway, worker, console] = ['gateway', 'worker', 'console'].map(running);
    for (const { config, mountOf } of [gateway, worker, console]) {
      const files = JSON.stringify(config.written).match(/\/run\/[^"]+/g);
      t.ok(files.length >= 3);
      t.same(
        files.filter((path) => !mountOf(path)?.secret),
        [],
      );
      t.same(
        [config.dataDir, config.keysDir].filter((path) => !mountOf(path) || mountOf(path).readOnly),
        [],
      );
    }
    await (await loadEngine(gateway.config.policy)).close();
    const portsOf = ({ ports }) => ports.map(({ containerPort }) => containerPort);
    t.same([gateway, worker, console].map(portsOf), [
      [gateway.config.gateway.listen.port, gateway.config.gateway.admin.port],
      [worker.config.worker.listen.port],
      [console.config.console.listen.port],
    ]);
    t.same(
      [gateway.config.replica, gateway.config.queue.nats.worker, worker.config.replica],
      ['metadata.name', 'spec.nodeName', 'spec.nodeName'],
    );
    for (const { workload, capture } of gateway.config.routes) {
      const { contain, namespace } = worker.config.workloads[workload];
      t.same(
        [namespace, capture.flatMap((rule) => rule.contain ?? []).filter((each) => !contain.includes(each))],
        [gateway.namespace, []],
      );
    }

    const { admission } = worker.config.worker.kubernetes;
    const [
      {
        clientConfig: { service },
        failurePolicy,
        timeoutSeconds,
      },
    ] = ofKind(/Webhook/)[0].webhooks;
    const { spec } = ofKind(/^Service$/).find(({ metadata }) => metadata.name === service.name);
    t.same([spec.selector, spec.ports[0].port, failurePolicy], [worker.labels, service.port, 'Ignore']);
    t.has(admission.peers, {
      selector: `app=${worker.labels.app}`,
      serverName: `${service.name}.${service.namespace}.svc`,
    });
    t.ok(Object.values(worker.config.workloads).every(({ window }) => window < admission.wait));
    t.ok(admission.wait < timeoutSeconds * 1000);
  },
);

t.test("a sidecar's log and the guard's socket are on the node, where the worker looks", KUBECTL, async (t) => {
  const [gateway, worker, guard] = ['gateway', 'worker', 'guard'].map(running);
  const onNode = ({ mountOf, config }, name) => {
    const path = posix.join(config.dataDir, name);
    const { hostPath, subPathExpr = '', mountPath } = mountOf(path);
    return posix.join(hostPath.path, subPathExpr, posix.relative(mountPath, path));
  };
  for (const name of ['logs', 'keys']) t.equal(onNode(gateway, name), onNode(worker, `replicas/$(POD_NAME)/${name}`));
  for (const name of ['spool', 'notices']) t.equal(onNode(gateway, name), onNode(worker, name));
  t.equal(gateway.mountOf(`${gateway.config.dataDir}/notices`).readOnly, true);
  t.equal(onNode(guard, 'run'), onNode(worker, 'run'));
  t.same([guard.pod.hostPID, worker.pod.hostPID, guard.pod === worker.pod], [true, true, false]);

  const [{ command, securityContext }] = worker.pod.initContainers;
  const cwd = scratch(t);
  execFileSync(command[0], command.slice(1), { cwd });
  t.equal(securityContext.runAsGroup, gateway.securityContext.runAsGroup);
  for (const name of ['replicas', ...LANES.map((lane) => `spool/${lane}`)])
    t.equal(statSync(join(cwd, name)).mode & 0o777, 0o770, name);
  t.ok(statSync(join(cwd, 'notices')).isDirectory());
});

t.test("the manual's overlay builds", KUBECTL, async (t) => {
  const overlay = /```yaml\n(resources:.*?)```/s.exec(readText('docs/deployment.md'))[1];
  const folder = scratch(t, { 'mine/kustomization.yaml': overlay });
  cpSync(join(ROOT, 'deploy/kubernetes'), join(folder, 'deploy/kubernetes'), { recursive: true });
  const built = execFileSync('kubectl', ['kustomize', join(folder, 'mine')], { encoding: 'utf8' });
  t.same(
    built.match(/image: .*/g).filter((line) => !line.includes('registry.example/')),
    [],
  );
  t.match(built, /caBundle: THE_CA.*path: \/v1\/admission\/THE_TOKEN/s);
});

t.test('nothing is privileged, and only the workers may call the API server', KUBECTL, async (t) => {
  for (const role of ['gateway', 'console', 'worker', 'guard']) {
    const { securityContext, pod } = running(role);
    t.has(securityContext, { readOnlyRootFilesystem: true, capabilities: { drop: ['ALL'] } });
    t.same([securityContext.privileged, pod.automountServiceAccountToken === false], [undefined, role !== 'worker']);
    if (/gateway|console/.test(role))
      t.same([securityContext.runAsNonRoot, securityContext.capabilities.add], [true, undefined]);
  }
  t.same(
    ofKind(/Role$/).flatMap(({ metadata, rules }) =>
      rules.map(({ verbs, resources }) => `${metadata.namespace}: ${verbs} ${resources}`),
    ),
    ['custos: list pods', 'shop: get pods', 'shop: create pods/eviction'],
  );
});

t.test('systemd accepts the units, and finds them hardened', needs('systemd-analyze'), async (t) => {
  const unit = (role) => join(ROOT, `deploy/systemd/custos-${role}.service`);
  // In tenths of systemd's exposure, on which a plain service of root's has 9.6.
  const limits = { gateway: 20, console: 20, guard: 30, worker: 80 };
  const verified = spawnSync('systemd-analyze', ['verify', '--man=no', ...Object.keys(limits).map(unit)], {
    encoding: 'utf8',
  });
  t.same([verified.status, verified.stderr.split('\n').filter((line) => line.includes('custos'))], [0, []]);
  for (const [role, limit] of Object.entries(limits))
    t.equal(
      spawnSync('systemd-analyze', ['security', '--offline=true', `--threshold=${limit}`, unit(role)]).status,
      0,
      role,
    );
});

t.test(
  'systemd makes the users, and gives each its own keys and folders',
  needs('root', 'systemd-sysusers', 'systemd-tmpfiles'),
  async (t) => {
    const keys = ['gateway.key', 'worker.key', 'console.key', 'vault.key', 'classes/pci.key'].map(
      (name) => `etc/custos/keys/${name}`,
    );
    const root = scratch(t, {
      'etc/passwd': 'root:x:0:0::/:/bin/sh\n',
      'etc/group': 'root:x:0:\n',
      ...Object.fromEntries(keys.map((key) => [key, ''])),
    });
    const run = (program, ...args) => execFileSync(program, [`--root=${root}`, ...args], { stdio: 'pipe' });
    run('systemd-sysusers', join(ROOT, 'deploy/systemd/sysusers.conf'));
    run('systemd-tmpfiles', '--create', join(ROOT, 'deploy/systemd/tmpfiles.conf'));
    const users = readFileSync(join(root, 'etc/passwd'), 'utf8')
      .split('\n')
      .map((line) => line.split(':'));
    const ownerOf = (path) =>
      users.find(([, , uid]) => Number(uid) === statSync(join(root, path)).uid)[0].replace('custos-', '');
    t.same(keys.map(ownerOf), ['gateway', 'root', 'console', 'console', 'console']);
    t.same(
      ['.', 'logs/gateway', 'logs/worker', 'logs/console', ...LANES.map((lane) => `spool/${lane}`)].map((name) =>
        ownerOf(`var/lib/custos/${name}`),
      ),
      ['root', 'gateway', 'root', 'console', ...LANES.map(() => 'gateway')],
    );
  },
);

const RULES = 'deploy/prometheus/alerts.yaml';
const rules = parse(readText(RULES)).groups.flatMap((group) => group.rules);

t.test('each metric that an alert names is in the source', async (t) => {
  const code = [...sources().values()].filter((text) => text.includes('prom-client')).join();
  const named = new Set(rules.flatMap(({ expr }) => expr.match(/custos_\w+/g) ?? []));
  const isMade = (name) => {
    const [, stem, total = ''] = /^custos_(\w+?)(_total)?$/.exec(name);
    return new RegExp(`'${name}'|${total ? 'counter' : 'gauge'}\\(\\s*'${stem}(${total})?'`).test(code);
  };
  t.ok(named.size > 15);
  t.same(
    [...named, 'custos_made_up'].filter((name) => !isMade(name)),
    ['custos_made_up'],
  );
});

t.test('Prometheus fires each alert on its trouble, and none on a quiet system', needs('promtool'), async (t) => {
  // Each series has a sample a minute for 80 minutes: first as on a quiet system, then in trouble.
  const [falls, rises, counts, begins] = [
    ['1x80', '1x5 0x74'],
    ['0x80', '0x5 1x74'],
    ['3x80', '3x77 4x2'],
    ['_x80', '_x78 1x2'],
  ];
  const late = ['5x80', '5x5 1000x74'];
  const cases = {
    CustosDown: ['up{job="custos-gateway"}', falls],
    CustosLogUnwritable: ['custos_log_writable', falls],
    CustosDropping: ['custos_dropped_total{what="capture jobs"}', begins],
    CustosReloadRefused: ['custos_reloads_total{outcome="refused"}', begins],
    CustosJobsWaiting: ['custos_spool_capture_jobs', rises],
    CustosGuardMissing: ['custos_guard_connected', falls],
    CustosReleaseFailed: ['custos_release_failures_total', ['0x80', '0x77 1x2']],
    CustosActionFailed: ['custos_actions_total{action="kill",outcome="failed"}', begins],
    CustosCaptureIncomplete: ['custos_incidents_total{status="partial"}', counts],
    CustosCaptureRefused: ['custos_captures_refused_total{reason="budget"}', begins],
    CustosSignalsRefused: ['custos_signals_refused_total{detector="falco"}', counts],
    CustosAdmissionFailed: ['custos_admissions_total{outcome="failed"}', begins],
    CustosWorkloadConfined: ['custos_confined', rises],
    CustosLogAlarm: ['custos_alarm_info{kind="fork"}', begins],
    CustosWitnessFailing: ['custos_witness_failing', rises],
    CustosForwardFailing: ['custos_forward_failures_total', ['0x80', '0+1x80']],
    CustosNatsDisconnected: ['custos_nats_connected', falls],
    CustosJobsLate: ['custos_nats_backlog_age_seconds{what="jobs"}', late],
    CustosRecordsLate: ['custos_nats_backlog_age_seconds{what="records"}', late],
    CustosVaultLate: ['custos_vault_backlog_age_seconds', late],
  };
  t.same(
    Object.keys(cases),
    rules.map(({ alert }) => alert),
  );
  const scene = (inputs, firing) => ({
    interval: '1m',
    input_series: [...inputs, { series: 'custos_forward_batches_total', values: '0x80' }],
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '80m',
        exp_samples: firing.map((alert) => ({ labels: `{alertname="${alert}"}`, value: 1 })),
      },
    ],
  });
  const tests = [
    scene(
      Object.values(cases).map(([series, [values]]) => ({ series, values })),
      [],
    ),
    ...Object.entries(cases).map(([alert, [series, [, values]]]) => scene([{ series, values }], [alert])),
  ];
  const folder = scratch(t, { 'tests.json': { rule_files: [join(ROOT, RULES)], tests } });
  const { status, stdout, stderr } = spawnSync('promtool', ['test', 'rules', join(folder, 'tests.json')], {
    encoding: 'utf8',
  });
  t.equal(status, 0, status ? stdout + stderr : 'as expected');
});
