import { randomUUID } from 'node:crypto';
import { json } from 'node:stream/consumers';
import { send, startUpstream } from './http.js';
import { generatedId, runcVictim } from './workloads.js';

/**
 * A stand-in for the Kubernetes API: pods, their deletion and eviction with a uid precondition, and one
 * validating webhook with `failurePolicy: Ignore`. A pod that is let go is killed at once.
 */
export async function startCluster(t, tls) {
  const pods = new Map();
  const cluster = { token: 'account-token', webhook: undefined, budgetRefusals: 0, evictions: [], workers: [] };

  async function review(pod, request) {
    const uid = randomUUID();
    const { namespace, name } = pod.metadata;
    const resource = { group: '', version: 'v1', resource: 'pods' };
    const body = JSON.stringify({
      apiVersion: 'admission.k8s.io/v1',
      kind: 'AdmissionReview',
      request: { uid, namespace, name, resource, userInfo: { username: 'talon' }, dryRun: false, ...request },
    });
    const { url, path, ...options } = cluster.webhook ?? {};
    const reply =
      url && (await send(url, `${path}?timeout=10s`, { method: 'POST', body, ...options }).catch(() => undefined));
    const { response, kind } = reply?.status === 200 ? reply.json() : {};
    if (reply?.status === 200 && (response.uid !== uid || kind !== 'AdmissionReview'))
      throw new Error('that is no answer to the review');
    return response?.allowed === false ? response.status.code : undefined;
  }

  async function remove(pod, request, dryRun) {
    const refusal = await review(pod, request);
    if (refusal || dryRun) return refusal ?? 200;
    pod.metadata.deletionTimestamp = new Date().toISOString();
    pod.kill();
    return 200;
  }

  cluster.delete = (name, dryRun = false) =>
    remove(pods.get(name), { operation: 'DELETE', object: null, oldObject: pods.get(name), dryRun }, dryRun);
  cluster.evict = (name, deleteOptions = {}) =>
    remove(
      pods.get(name),
      { operation: 'CREATE', subResource: 'eviction', object: { kind: 'Eviction', deleteOptions }, oldObject: null },
      deleteOptions.dryRun,
    );

  const server = await startUpstream(
    t,
    async (request, response) => {
      const answer = (status, body = { kind: 'Status', message: `status ${status}` }) =>
        response.writeHead(status).end(JSON.stringify(body));
      const { pathname, searchParams } = new URL(request.url, 'http://cluster');
      const [, namespace, name, eviction] = /^\/api\/v1\/namespaces\/([^/]+)\/pods(?:\/([^/]+)(\/eviction)?)?$/.exec(
        pathname,
      );
      if (request.headers.authorization !== `Bearer ${cluster.token}`) return answer(401);
      if (!name) {
        const wanted = ({ spec }) =>
          namespace === 'custos' &&
          searchParams.get('labelSelector') === 'app=worker' &&
          searchParams.get('fieldSelector') === `spec.nodeName=${spec.nodeName}`;
        return answer(200, { items: cluster.workers.filter(wanted) });
      }
      const pod = pods.get(name);
      if (pod?.metadata.namespace !== namespace) return answer(404);
      if (!eviction) return answer(200, pod);
      const body = await json(request);
      cluster.evictions.push(body);
      if (body.deleteOptions.preconditions.uid !== pod.metadata.uid) return answer(409);
      return answer(cluster.budgetRefusals-- > 0 ? 429 : await cluster.evict(name, body.deleteOptions));
    },
    tls,
  );

  /** A pod of one real container, annotated as the CRI would, on a node whose runtime keeps its state in `root`. */
  cluster.startPod = async (t, name, root, { namespace = 'shop', node = 'a' } = {}) => {
    const uid = randomUUID();
    const keys = {
      'sandbox-namespace': namespace,
      'sandbox-name': name,
      'sandbox-uid': uid,
      'container-type': 'container',
      'container-name': 'app',
    };
    const annotations = Object.fromEntries(
      Object.entries(keys).map(([key, value]) => [`io.kubernetes.cri.${key}`, value]),
    );
    const victim = await runcVictim(t, { id: generatedId(), root, annotations });
    const object = {
      metadata: { namespace, name, uid },
      spec: { nodeName: node },
      kill: () => victim.runc('kill', victim.id, 'KILL'),
    };
    pods.set(name, object);
    return { ...victim, object };
  };
  return Object.assign(cluster, { url: server.url, seen: server.seen, stop: server.stop });
}
