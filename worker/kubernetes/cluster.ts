import { z } from 'zod';
import type { KubernetesConfig } from '../../core/config/kubernetes.js';
import { call, type Reply } from '../../core/outside.js';
import { clip } from '../../core/text.js';
import type { Pod } from '../../recorder/entries/signals.js';

/** What Custos reads of a Pod. */
export const podSchema = z.object({
  metadata: z.object({ uid: z.string().optional(), deletionTimestamp: z.string().nullish() }),
  spec: z.object({ nodeName: z.string().optional() }).optional(),
  status: z.object({ podIP: z.string().optional(), phase: z.string().optional() }).optional(),
});

export type PodObject = z.output<typeof podSchema>;

const podsIn = (namespace: string): string => `/api/v1/namespaces/${encodeURIComponent(namespace)}/pods`;

/** The status, with the API server's own words. */
export function refusalIn({ status, json }: Reply): string {
  const message = z.object({ message: z.string() }).safeParse(json).data?.message;
  return `the Kubernetes API answered ${status}${message ? `: ${clip(message, 300)}` : ''}`;
}

/** The few calls that the worker makes to the Kubernetes API. */
export class Cluster {
  readonly #config: KubernetesConfig;
  readonly #timeoutMs: number;

  constructor(config: KubernetesConfig, timeoutMs: number) {
    this.#config = config;
    this.#timeoutMs = timeoutMs;
  }

  /** Undefined where there is no such pod. */
  async pod({ namespace, name }: Pod): Promise<PodObject | undefined> {
    const reply = await this.#call(`${podsIn(namespace)}/${encodeURIComponent(name)}`);
    if (reply.status === 404) return undefined;
    if (reply.status !== 200) throw new Error(refusalIn(reply));
    return podSchema.parse(reply.json);
  }

  async podsOn(node: string, namespace: string, labelSelector: string): Promise<PodObject[]> {
    const query = new URLSearchParams({ labelSelector, fieldSelector: `spec.nodeName=${node}`, resourceVersion: '0' });
    const reply = await this.#call(`${podsIn(namespace)}?${query}`);
    if (reply.status !== 200) throw new Error(refusalIn(reply));
    return z.object({ items: z.array(podSchema) }).parse(reply.json).items;
  }

  /** The uid is a precondition, so that a successor of the same name is never hit. */
  evict({ namespace, name, uid }: Pod): Promise<Reply> {
    const { gracePeriod } = this.#config;
    return this.#call(`${podsIn(namespace)}/${encodeURIComponent(name)}/eviction`, {
      apiVersion: 'policy/v1',
      kind: 'Eviction',
      metadata: { name, namespace },
      deleteOptions: {
        preconditions: { uid },
        gracePeriodSeconds: gracePeriod === undefined ? undefined : Math.ceil(gracePeriod / 1000),
      },
    });
  }

  #call(path: string, body?: object): Promise<Reply> {
    const { url, tokenFile, ca } = this.#config;
    const whole = new URL(url.pathname.replace(/\/$/, '') + path, url);
    return call({ url: whole, tokenFile, ca, body: body && JSON.stringify(body), timeoutMs: this.#timeoutMs });
  }
}
