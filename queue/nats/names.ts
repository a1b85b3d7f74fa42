import { roleOf } from '../../core/config/writers.js';

export type JobQueue = 'jobs' | 'requests' | 'evidence';
export type StreamKind = JobQueue | 'logs' | 'notices';
/** Workers post the first three, and the console the rest. */
export type NoticeKind = 'identities' | 'held' | 'workloads' | 'receipt' | 'order';

/** A dot would split a subject. No name has a tilde. */
export const tokenOf = (writer: string): string => writer.replaceAll('.', '~');
export const writerIn = (subject: string): string => (subject.split('.').at(-1) as string).replaceAll('~', '.');

/** Every stream and subject of a fleet. docs/fleet.md says who may use which. */
export class Names {
  readonly prefix: string;

  constructor(prefix: string) {
    this.prefix = prefix;
  }

  get bucket(): string {
    return `${this.prefix}_budget`;
  }

  stream(kind: StreamKind): string {
    return `${this.prefix}_${kind}`;
  }

  all(kind: StreamKind): string {
    return `${this.prefix}.${kind}.>`;
  }

  jobs(kind: JobQueue, worker: string): string {
    return `${this.prefix}.${kind}.${tokenOf(worker)}`;
  }

  log(writer: string): string {
    return `${this.prefix}.logs.${roleOf(writer)}.${tokenOf(writer)}`;
  }

  notice(kind: NoticeKind, writer = '*'): string {
    return `${this.prefix}.notices.${kind}.${tokenOf(writer)}`;
  }

  /** In no stream, since anyone can cause one. */
  refusal(writer: string): string {
    return `${this.prefix}.refusals.${tokenOf(writer)}`;
  }

  /** By role, so that a gateway can be kept from reading what is delivered to the others. */
  inbox(writer: string): string {
    return `${this.prefix}.inbox.${roleOf(writer) ?? writer}`;
  }
}
