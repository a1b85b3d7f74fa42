import { randomFillSync } from 'node:crypto';

export interface Trace {
  readonly id: string;
  /** The caller chose the id, so it is a weak link between records. */
  readonly fromClient: boolean;
  /** The `traceparent` for the upstream, with this hop as the parent. */
  readonly header: string;
}

const TRACEPARENT =
  /^[ \t]*(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})[0-9a-f]{16}-([0-9a-f]{2})(-[^,]*)?[ \t]*$/;

const pool = Buffer.alloc(6144);
let used = pool.length;

function randomHex(bytes: number): string {
  if (used + bytes > pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  used += bytes;
  return pool.toString('hex', used - bytes, used);
}

/** Continues the trace of a valid W3C `traceparent`, or starts one. */
export function continueTrace(traceparent: string | string[] | undefined): Trace {
  const [, version, id, flags = '00', extra] = (typeof traceparent === 'string' && TRACEPARENT.exec(traceparent)) || [];
  if (id && !(version === '00' && extra)) {
    // Only the sampled and random flags are defined; the others must be cleared.
    return { id, fromClient: true, header: `00-${id}-${randomHex(8)}-0${Number.parseInt(flags, 16) & 3}` };
  }
  const started = randomHex(16);
  // An upstream that follows its parent's sampling would record nothing under an unsampled one.
  return { id: started, fromClient: false, header: `00-${started}-${randomHex(8)}-01` };
}
