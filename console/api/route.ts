import { z } from 'zod';
import { ID_PATTERN } from '../../core/ids.js';
import type { Bytes } from '../../vault/seal.js';
import { statusOf } from '../access/authorize.js';
import type { Person } from '../access/people.js';
import type { Outcome } from '../access/requests.js';
import type { Custody } from '../custody.js';
import type { Desk } from '../desk.js';
import type { Request } from '../state.js';
import type { Witness } from '../witness/witness.js';

export const MAX_REASON_LENGTH = 1024;

export interface Call<Params, Body, Query = unknown> {
  readonly desk: Desk;
  readonly query: Query;
  readonly custody: Custody;
  readonly witness: Witness;
  readonly person: Person;
  readonly params: Params;
  readonly body: Body;
}

export type Reply =
  | { readonly status?: number; readonly json: unknown }
  | { readonly status?: number; readonly bytes: Bytes; readonly headers: Readonly<Record<string, string>> };

/** One operation of the API. The server and the OpenAPI document are both made from these. */
export interface Route<Params = unknown, Body = unknown, Query = unknown> {
  readonly method: 'GET' | 'POST';
  /** With `{name}` for each parameter. */
  readonly path: string;
  readonly operation: string;
  readonly summary: string;
  /** What a refusal is recorded as. */
  readonly action: string;
  /** It proves its caller's right by other means than a token, and its call has no `person`. */
  readonly anonymous?: true;
  readonly params?: z.ZodType<Params>;
  readonly query?: z.ZodType<Query>;
  readonly body?: z.ZodType<Body>;
  /** By status. `bytes` is a download. */
  readonly replies: Readonly<Record<number, readonly [description: string, z.ZodType | 'bytes']>>;
  handle(call: Call<Params, Body, Query>): Promise<Reply>;
}

export function route<Params, Body, Query>(given: Route<Params, Body, Query>): Route {
  return given;
}

export const id = z.string().regex(ID_PATTERN, 'this is not an id. It looks like 20260105-100000-9f3a61c2b07d');
export const ofIncident = z.object({ incident: id });
export const principal = z.strictObject({ iss: z.string(), sub: z.string() });
export const reason = z
  .string()
  .trim()
  .min(1, 'this is empty. Say why')
  .max(MAX_REASON_LENGTH)
  .refine((text) => text.isWellFormed(), 'this is not Unicode text');
export const withReason = z.strictObject({ reason });

export const requestSchema = z.strictObject({
  id,
  action: z.string(),
  incident: id.optional(),
  reason: z.string(),
  terms: z.record(z.string(), z.union([z.string(), z.number()])),
  by: principal,
  approvedBy: principal.optional(),
  status: z.enum(['pending', 'approved', 'used', 'revoked', 'expired']),
  time: z.string(),
  expires: z.string(),
});
export type ShownRequest = z.output<typeof requestSchema>;

export function showRequest(request: Request): ShownRequest {
  return { ...request, status: statusOf(request) };
}

export const WAITING = ['Nothing was done. This request waits for a second person.', requestSchema] as const;
export const TWO_PARTY = { 200: ['It was done, and this approval is used up.', requestSchema], 202: WAITING } as const;

export function twoPartyReply({ done, request }: Outcome): Reply {
  return { status: done ? 200 : 202, json: showRequest(request) };
}
