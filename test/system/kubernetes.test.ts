import { renameSync } from 'node:fs';
import t from 'tap';
import { authority } from '../support/certificates.js';
import { startCluster } from '../support/cluster.js';
import { falcoAlert, metric, post, TOKEN } from '../support/detectors.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, siteOf } from '../support/site.js';

const NEEDS = needs('root', 'runc', 'openssl');
const trust = NEEDS.skip ? undefined : authority(t);
const pair = trust?.issue('/CN=custos', 'IP:127.0.0.1,DNS:worker.custos.svc');

const clusterOf = (t) => startCluster(t, { cert: pair.cert, key: pair.key });

/** A node whose worker covers the namespace `shop`. */
async function nodeOf(t, cluster, { admission = {}, workload = {}, ...more } = {}) {
  const root = scratch(t);
  const kubernetes = {
    url: cluster.url,
    ca: trust.file,
    tokenFile: 'account',
    gracePeriod: '0s',
    admission: { token: TOKEN, ...admission },
  };
  const site = await siteOf(
    t,
    { runtime: 'containerd', namespace: 'shop', root, memory: 'core', ...workload },
    {
      files: { account: cluster.token },
      worker: { listen: 0, tls: pair.files, kubernetes },
      signals: { falco: { token: TOKEN, rules: [{ tier: 'targeted' }] } },
      ...more,
    },
  );
  const worker = await site.start('worker');
  cluster.webhook = { url: worker.urls.admin, path: `/v1/admission/${TOKEN}`, ca: trust.ca };
  const suspect = async ({ id }) => {
    await post(worker.urls.admin, '/v1/signals/falco', falcoAlert(id), { ca: trust.ca });
  };
  return { ...site, root, worker, suspect };
}

/** The paper's steps as the two logs tell them. */
async function storyOf(site) {
  const words = ({ type, artifact, action, operation, verdict }) =>
    ({
      decision: verdict === 'deny' && 'decision',
      'artifact.sealed': artifact === 'requests.jsonl' && 'targeted capture',
      'hold.active': 'hold',
      'capture.finished': 'capture',
      'action.done': action === 'evict' && 'eviction',
      admission: operation === 'evict' && 'eviction',
    })[type];
  return (await site.custos('log', '--json')).lines().map(words).filter(Boolean);
}

t.test("a drain of a suspected pod gives the paper's order, and the secret", NEEDS, async (t) => {
  const cluster = await clusterOf(t);
  const node = await nodeOf(t, cluster);
  const pod = await cluster.startPod(t, 'web-0', node.root);
  const planted = await pod.plant();
  await node.closed(await node.request('/admin/probe'));
  t.same(
    [
      await cluster.evict('web-0', { dryRun: ['All'] }),
      await cluster.delete('web-0', true),
      await node.workerLog.records('hold.active'),
    ],
    [200, 200, []],
  );
  t.equal(await cluster.evict('web-0'), 200);
  await pod.died();
  const incident = await node.closed(({ cause }) => cause === 'kubernetes');
  t.same([incident.status, await node.recovered(incident, planted)], ['complete', BOTH]);
  t.same(await storyOf(node), ['decision', 'targeted capture', 'hold', 'capture', 'eviction']);
  t.has(await node.workerLog.records('admission'), [
    { pod: { name: 'web-0' }, user: 'talon', allowed: true, incident: incident.id },
  ]);
});

t.test(
  'evict waits for the capture, heeds a disruption budget, reads its token anew and passes its own webhook',
  NEEDS,
  async (t) => {
    const cluster = await clusterOf(t);
    const node = await nodeOf(t, cluster, {
      route: { workload: 'shop', capture: [{ when: { verdict: 'deny' }, tier: 'full', contain: 'evict' }] },
    });
    const pod = await cluster.startPod(t, 'web-0', node.root);
    const planted = await pod.plant();
    Object.assign(cluster, { budgetRefusals: 1, token: 'rotated' });
    node.write({ account: 'rotated' });
    const incident = await node.closed(await node.request('/admin'));
    t.has(incident, { status: 'complete', contained: true, actions: [{ action: 'evict' }] });
    t.same([await node.recovered(incident, planted), (await node.incidents()).length], [BOTH, 1]);
    t.same(
      (await storyOf(node)).filter((step) => step !== 'targeted capture'),
      ['decision', 'hold', 'capture', 'eviction'],
    );
    const eviction = {
      apiVersion: 'policy/v1',
      kind: 'Eviction',
      metadata: { name: 'web-0', namespace: 'shop' },
      deleteOptions: { preconditions: { uid: pod.object.metadata.uid }, gracePeriodSeconds: 0 },
    };
    t.same(cluster.evictions, [eviction, eviction]);
    await pod.died();

    const renamed = await cluster.startPod(t, 'web-1', node.root);
    renamed.object.metadata.uid = 'a-successor';
    t.has(await node.contain('--action', 'evict'), { actions: [{ note: 'the pod had gone already' }] });
    t.equal(renamed.object.metadata.deletionTimestamp, undefined, 'a successor of the same name is not hit');
  },
);

t.test(
  'only the suspected pod waits; while the window is open it gets 429, and then goes through',
  NEEDS,
  async (t) => {
    const cluster = await clusterOf(t);
    const node = await nodeOf(t, cluster, { admission: { wait: '0s' } });
    const [suspected, sibling] = [
      await cluster.startPod(t, 'web-0', node.root),
      await cluster.startPod(t, 'web-1', node.root),
    ];
    await cluster.startPod(t, 'dns', node.root, { namespace: 'kube-system' });
    const planted = await suspected.plant();
    await node.suspect(suspected);
    await node.recorded('incident.opened', 2);
    t.same(
      [await cluster.delete('web-1'), await cluster.delete('dns'), await node.workerLog.records('hold.active')],
      [200, 200, []],
    );
    await sibling.died();
    t.equal(await cluster.delete('web-0'), 429);
    await until('the deletion to go through', async () => (await cluster.delete('web-0')) === 200);
    t.same(await node.recovered(await node.closed(({ cause }) => cause === 'kubernetes'), planted), BOTH);
    t.same([(await node.workerLog.records('hold.active')).length, cluster.seen], [1, []]);

    const away = `${node.root}.away`;
    renameSync(node.root, away);
    const status = await cluster.delete('web-1').finally(() => renameSync(away, node.root));
    t.same(
      [status, await metric(node.worker.urls.admin, 'custos_admissions_total{outcome="failed"}', { ca: trust.ca })],
      [200, 1],
      'a look-up that fails lets the pod go, and is counted',
    );
  },
);

t.test("a review finds the worker on the pod's node, and no failure blocks the cluster", NEEDS, async (t) => {
  const cluster = await clusterOf(t);
  const far = await nodeOf(t, cluster);
  const peers = {
    namespace: 'custos',
    selector: 'app=worker',
    port: Number(new URL(far.worker.urls.admin).port),
    ca: trust.file,
    serverName: 'worker.custos.svc',
  };
  const near = await nodeOf(t, cluster, { admission: { peers } });
  cluster.workers.push({ metadata: {}, spec: { nodeName: 'b' }, status: { phase: 'Running', podIP: '127.0.0.1' } });
  for (const [name, remove] of [
    ['web-0', cluster.delete],
    ['web-1', cluster.evict],
  ]) {
    const pod = await cluster.startPod(t, name, far.root, { node: 'b' });
    const planted = await pod.plant();
    await far.suspect(pod);
    await until('the suspicion', async () =>
      (await far.workerLog.records('incident.opened')).some(({ target }) => target?.id === pod.id),
    );
    t.equal(await remove(name), 200);
    const { incident } = (await far.workerLog.records('admission')).at(-1);
    t.same(await far.recovered(await far.closed(({ id }) => id === incident), planted), BOTH);
  }

  const failures = () => metric(near.worker.urls.admin, 'custos_admissions_total{outcome="failed"}', { ca: trust.ca });
  far.worker.child.kill('SIGSTOP');
  t.same([await cluster.delete('web-0'), await failures()], [200, 1], 'a worker that hangs');
  await far.worker.stop();
  t.same([await cluster.delete('web-0'), await failures()], [200, 2], 'a worker that is down');
  cluster.stop();
  t.same([await cluster.evict('web-0'), await failures()], [200, 3], 'an API server that cannot be asked');
  t.equal((await post(near.worker.urls.admin, '/v1/admission/wrong', {}, { ca: trust.ca, headers: {} })).status, 401);
});
