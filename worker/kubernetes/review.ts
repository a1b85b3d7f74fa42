import { z } from 'zod';
import type { Pod } from '../../recorder/entries/signals.js';
import { label, lenient } from '../signals/signal.js';
import { podSchema } from './cluster.js';

const options = lenient(
  z.object({ dryRun: lenient(z.array(z.unknown())), preconditions: lenient(z.object({ uid: label })) }),
);

const reviewSchema = z.object({
  apiVersion: z.string().max(64),
  request: z.object({
    uid: z.string().max(128),
    operation: label,
    resource: lenient(z.object({ resource: label })),
    subResource: label,
    namespace: label,
    name: label,
    dryRun: lenient(z.boolean()),
    userInfo: lenient(z.object({ username: label })),
    options,
    object: lenient(z.object({ deleteOptions: options })),
    oldObject: lenient(podSchema.extend({ metadata: podSchema.shape.metadata.extend({ name: label }) })),
  }),
});

/** An AdmissionReview, as far as Custos needs it. */
export interface Review {
  readonly apiVersion: string;
  readonly uid: string;
  /** Absent for a dry run, and for all but a pod's deletion or eviction. */
  readonly removal?: Removal | undefined;
}

export interface Removal {
  readonly operation: 'delete' | 'evict';
  readonly pod: Pod;
  /** An eviction does not say. */
  readonly node: string | undefined;
  readonly user: string | undefined;
}

export function readReview(json: unknown): Review | undefined {
  const { apiVersion = '', request } = reviewSchema.safeParse(json).data ?? {};
  if (!request) return undefined;
  const { uid, namespace, subResource, oldObject, object } = request;
  const evicts = request.operation === 'CREATE' && subResource === 'eviction';
  const deletes = request.operation === 'DELETE' && !subResource;
  // The deletion of a collection names each pod only in its object, and an eviction may state its dry run only in its own options.
  const name = request.name ?? oldObject?.metadata.name;
  const dryRun = request.dryRun || request.options?.dryRun?.length || object?.deleteOptions?.dryRun?.length;
  if (dryRun || !(evicts || deletes) || (request.resource?.resource ?? 'pods') !== 'pods' || !namespace || !name)
    return { apiVersion, uid };
  const pod = {
    namespace,
    name,
    uid: oldObject?.metadata.uid?.slice(0, 64).toWellFormed() ?? object?.deleteOptions?.preconditions?.uid,
  };
  return {
    apiVersion,
    uid,
    removal: {
      operation: evicts ? 'evict' : 'delete',
      pod,
      node: oldObject?.spec?.nodeName,
      user: request.userInfo?.username,
    },
  };
}

/** With `busy`, a refusal that clients such as `kubectl drain` try again. */
export function replyTo({ apiVersion, uid }: Review, busy?: string): object {
  const status = busy && {
    status: 'Failure',
    code: 429,
    reason: 'TooManyRequests',
    message: busy,
    details: { retryAfterSeconds: 1 },
  };
  return { apiVersion, kind: 'AdmissionReview', response: { uid, allowed: !busy, status } };
}
