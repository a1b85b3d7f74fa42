import { Cluster, refusalIn } from '../kubernetes/cluster.js';
import type { Containment } from './action.js';
import { hopeless, isPassing, persist } from './retry.js';

/** The API server calls the admission webhooks first, and ours may wait for another container's capture. */
export const EVICT_TIMEOUT_MS = 15_000;

/** Asks Kubernetes to evict the target's pod, and confirms that it is going. A disruption budget is heeded. */
export const evict: Containment = {
  perform({ context, incident, stop }) {
    const [settings, pod] = [context.settings.kubernetes, incident.target?.container?.pod];
    if (!settings) throw hopeless('worker.kubernetes is not configured');
    if (!pod?.uid) throw hopeless('the workload is not in a pod whose uid is known: it needs "runtime: containerd"');
    const cluster = new Cluster(settings, EVICT_TIMEOUT_MS);
    return persist(stop, async () => {
      const reply = await cluster.evict(pod);
      const gone = reply.status === 404 || reply.status === 409;
      if (!gone && reply.status >= 300) throw (isPassing(reply.status) ? Error : hopeless)(refusalIn(reply));
      const { metadata } = (await cluster.pod(pod)) ?? {};
      if (metadata?.uid === pod.uid && !metadata?.deletionTimestamp)
        throw new Error(`the pod is not being deleted, although ${refusalIn(reply)}`);
      return gone ? 'the pod had gone already' : undefined;
    });
  },
};
