import { isIP, SocketAddress } from 'node:net';
import { z } from 'zod';
import { SEVERITIES } from '../../core/config/signals.js';
import { clip } from '../../core/text.js';
import type { Identified, Severity } from '../../recorder/entries/common.js';
import type { Pod } from '../../recorder/entries/signals.js';

export const MAX_ALERT_BYTES = 1024 * 1024;
const MAX_NAME_LENGTH = 256;
const MAX_TAGS = 16;

export interface End {
  readonly address: string;
  readonly port?: number | undefined;
}

/** What a detector says an alert is about. Only the worker's configuration can make a workload of it. */
export type Aim =
  | { readonly kind: 'host' | 'none' }
  | { readonly kind: 'container'; readonly id: string; readonly pod?: Pod | undefined }
  | {
      readonly kind: 'pod';
      readonly pod: Pod;
      readonly container?: string | undefined;
      readonly workload?: string | undefined;
    }
  | { readonly kind: 'workload'; readonly name: string; readonly container?: string | undefined }
  | { readonly kind: 'addresses'; readonly protocol: string; readonly source: End; readonly destination: End };

/** An alert from any source. */
export interface Signal extends Identified {
  /** In milliseconds, by the detector's clock. */
  readonly time: number | undefined;
  readonly severity: Severity;
  readonly aim: Aim;
  readonly risk?: number | undefined;
  readonly riskForMs?: number | undefined;
  /** The detector's rule, and any number that it also has. */
  readonly name?: string | undefined;
  readonly number?: string | undefined;
  readonly category?: string | undefined;
  readonly tags?: readonly string[] | undefined;
  readonly trace?: string | undefined;
  /** The detector has killed this process, by its pid on the host. */
  readonly killed?: { readonly pid: number | undefined } | undefined;
  /** An everyday event, such as an exec. It is passed over unless a rule names its category. */
  readonly telemetry?: boolean | undefined;
}

/** What an adapter makes of one JSON value: a signal, the two ends of a flow, nothing of interest, or a refusal. */
export type Reading =
  { readonly signal: Signal } | { readonly flow: readonly string[] } | { readonly problem: string } | undefined;

export type Adapter = (json: unknown) => Reading;

export function isAtLeast(severity: Severity, floor: Severity = 'info'): boolean {
  return SEVERITIES.indexOf(severity) >= SEVERITIES.indexOf(floor);
}

/** A field that a detector may leave out, null, or fill with another type, without its alert being lost. */
export function lenient<T>(schema: z.ZodType<T>): z.ZodType<T | undefined> {
  return schema.optional().catch(undefined);
}

/** Bounded, so that no alert is too large to record. Falco writes `<NA>` for what it does not know. */
export const label = lenient(
  z.string().transform((text) => (text && text !== '<NA>' ? clip(text, MAX_NAME_LENGTH) : undefined)),
);

export const labels = lenient(
  z.array(label).transform((all) => all.flatMap((each) => (each ? clip(each, 64) : [])).slice(0, MAX_TAGS)),
);

/** RFC 3339 to the microsecond, and Suricata's offset without a colon. */
export function parseInstant(text: string): number | undefined {
  const [, whole, fraction = '', zone = ''] =
    /^(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:\.(\d+))?(Z|[+-]\d\d:?\d\d)$/i.exec(text) ?? [];
  const ms = Date.parse(`${whole?.replace(/[t ]/, 'T')}${zone.toUpperCase().replace(/(\d\d)(\d\d)$/, '$1:$2')}`);
  return ms >= 0 && ms < Date.UTC(9999, 0) ? ms + Number(fraction.padEnd(6, '0').slice(0, 6)) / 1000 : undefined;
}

export const instant = lenient(z.string().transform(parseInstant));

/** One spelling for each address. */
export function plainAddress(text: string): string | undefined {
  const family = isIP(text);
  if (family !== 6) return family === 4 ? text : undefined;
  return new SocketAddress({ address: text.replace(/%.*/, ''), family: 'ipv6' }).address.replace(
    /^::ffff:(?=.*\.)/,
    '',
  );
}
