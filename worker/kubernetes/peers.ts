import { z } from 'zod';
import { monotonic } from '../../core/clock.js';
import type { AdmissionConfig, KubernetesConfig } from '../../core/config/kubernetes.js';
import { formatAddress } from '../../core/listen.js';
import { call } from '../../core/outside.js';
import { tokenOf } from '../api/authenticate.js';
import { Cluster } from './cluster.js';
import type { Removal } from './review.js';

/** For each question to the API server, and for a peer's first answer. */
export const LOOK_UP_MS = 1000;
/** Marks a review that another worker passed on, and gives how long it may be held, in milliseconds. */
export const RELAYED_HEADER = 'custos-relayed';

const answerSchema = z.object({
  response: z.object({ allowed: z.boolean(), status: z.object({ message: z.string() }).nullish() }),
});

export interface Relay {
  readonly kubernetes: KubernetesConfig;
  readonly admission: AdmissionConfig;
  /** How the workers listen: all alike. */
  readonly scheme: 'http' | 'https';
  readonly port: number;
}

/**
 * A Service gives a review to any worker, and only the one on the pod's node knows the pod. Gives that
 * worker's reason to refuse, if it has one. Its address comes from the API server, never from the review.
 */
export async function askPeer(
  { kubernetes, admission, scheme, port }: Relay,
  removal: Removal,
  review: Buffer,
  deadline: number,
): Promise<string | undefined> {
  const { peers } = admission;
  if (!peers) return undefined;
  const cluster = new Cluster(kubernetes, LOOK_UP_MS);
  const node = removal.node ?? (await cluster.pod(removal.pod))?.spec?.nodeName;
  if (!node) return undefined;
  const workers = await cluster.podsOn(node, peers.namespace, peers.selector);
  const host = workers.find(({ status }) => status?.phase === 'Running' && status.podIP)?.status?.podIP;
  if (!host) throw new Error(`no worker runs on the node ${node}`);
  const base = `${scheme}://${formatAddress({ host, port: peers.port ?? port })}`;
  const trust = { ca: peers.ca, serverName: peers.serverName };
  // Its answer to the review may rightly take long, so a worker that hangs is told apart first.
  await call({ url: new URL('/healthz', base), ...trust, timeoutMs: LOOK_UP_MS });
  const waitMs = Math.max(0, Math.floor(deadline - monotonic()));
  const headers = { authorization: `Bearer ${tokenOf(admission)}`, [RELAYED_HEADER]: String(waitMs) };
  const reply = await call({
    url: new URL('/v1/admission', base),
    ...trust,
    headers,
    body: review.toString(),
    timeoutMs: waitMs + LOOK_UP_MS / 2,
  });
  const { response } = answerSchema.safeParse(reply.json).data ?? {};
  if (!response) throw new Error(`the worker on the node ${node} answered ${reply.status}`);
  return response.allowed ? undefined : (response.status?.message ?? 'Custos is capturing this pod. Try again.');
}
