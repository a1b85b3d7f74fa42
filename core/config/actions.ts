import { z } from 'zod';
import { oneOrMore } from './values.js';

/** Those that act on a workload, and so need one. */
const ON_WORKLOAD = ['kill', 'pause', 'isolate', 'evict'] as const;

export const ACTIONS = [...ON_WORKLOAD, 'revoke', 'revoke-token', 'revoke-principal', 'webhook'] as const;
export type Action = (typeof ACTIONS)[number];

export const actions: z.ZodType<Action[], Action | Action[]> = oneOrMore(z.enum(ACTIONS));

export function needsWorkload(action: string): boolean {
  return (ON_WORKLOAD as readonly string[]).includes(action);
}

/** Whether it destroys what a capture would read, and so waits for the barrier. */
export function isDestructive(action: string): boolean {
  return action === 'kill' || action === 'evict';
}
