import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { unlessMissing } from '../core/errors.js';
import type { Job } from './job.js';

/** A folder each, so that a backlog of evidence stands before neither a capture nor the request that caused one. */
export const LANES = ['capture', 'trigger', 'evidence'] as const;
export type LaneName = (typeof LANES)[number];

export function laneOf(job: Job): LaneName {
  return job.kind === 'evidence' && job.follows ? 'trigger' : job.kind;
}

export function spoolFolder(dataDir: string, lane: LaneName): string {
  return join(dataDir, 'spool', lane);
}

/** Names sort by time, and carry the size so that the spool can be measured from a listing alone. */
export function jobFileName(ms: number, id: string, bytes: number): string {
  return `${Math.round(ms * 1000)}-${id.slice(-12)}-${bytes}.json`;
}

export function sizeInName(name: string): number {
  return Number(/-(\d+)\.json$/.exec(name)?.[1] ?? 0);
}

/** How many jobs a spool holds, and since when the oldest has waited. */
export function waitingIn(dataDir: string): { count: number; since: number | undefined } {
  const names = LANES.flatMap((lane) => unlessMissing(() => readdirSync(spoolFolder(dataDir, lane))) ?? []);
  const times = names.filter((name) => name.endsWith('.json')).map((name) => Number.parseInt(name, 10) / 1000);
  return { count: times.length, since: times.length > 0 ? times.reduce((a, b) => Math.min(a, b)) : undefined };
}
