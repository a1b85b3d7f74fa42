import { z } from 'zod';
import { formatTime, now, parseTime } from '../../core/clock.js';
import { newId } from '../../core/ids.js';
import { formatCredential } from '../../recorder/enrolment.js';
import { newSigner } from '../../recorder/keys.js';
import { formatVerifierKey } from '../../recorder/verify/note.js';
import { readRecipient } from '../../vault/keys.js';
import { act } from '../access/authorize.js';
import { nameOf } from '../access/people.js';
import { Refusal } from '../access/refusal.js';
import type { Issued } from '../state.js';
import { id, principal, type Route, route } from './route.js';

export const MAX_CREDENTIAL_MS = 366 * 86_400_000;
export const MAX_CREDENTIALS = 1000;

const role = z.enum(['gateway', 'worker']);
const shown = z.strictObject({
  id,
  role,
  by: principal,
  expires: z.string(),
  status: z.enum(['valid', 'revoked', 'expired']),
});
const replica = z.strictObject({
  log: z.string(),
  key: z.string(),
  credential: id.optional(),
  time: z.string(),
  witnessed: z.number(),
});
export type ShownCredential = z.output<typeof shown>;
export type ShownReplica = z.output<typeof replica>;

function show({ credential, role, by, expires, revoked }: Issued): ShownCredential {
  const status = revoked ? 'revoked' : now() >= parseTime(expires) ? 'expired' : 'valid';
  return { id: credential, role, by, expires, status };
}

export const enrolmentRoutes: readonly Route[] = [
  route({
    method: 'POST',
    path: '/v1/credentials',
    operation: 'issueCredential',
    summary: "Make a credential with which a fleet's gateways, or its workers, enrol their keys",
    action: 'replica.enrol',
    body: z.strictObject({ role, forMs: z.number().int().min(1).max(MAX_CREDENTIAL_MS) }),
    replies: { 201: ['The console keeps no copy of `secret`', shown.extend({ secret: z.string() })] },
    handle: ({ custody, person, body }) =>
      act(custody, person, 'replica.enrol', {}, async () => {
        if (custody.state.tables.credentials.size >= MAX_CREDENTIALS)
          throw new Refusal(
            429,
            'limit',
            `There are ${MAX_CREDENTIALS} credentials. One serves any number of replicas.`,
          );
        const signer = newSigner(newId(now()));
        const secret = formatCredential({
          role: body.role,
          signer,
          console: formatVerifierKey(custody.signer.verifier),
          vault: readRecipient(custody.config.keysDir),
        });
        const issued = {
          credential: signer.verifier.name,
          role: body.role,
          key: formatVerifierKey(signer.verifier),
          by: nameOf(person),
          expires: formatTime(now() + body.forMs),
        };
        await custody.record({ type: 'credential.issued', ...issued });
        return { status: 201, json: { ...show(issued), secret } };
      }),
  }),
  route({
    method: 'POST',
    path: '/v1/credentials/{credential}/revoke',
    operation: 'revokeCredential',
    summary: 'Let a credential enrol no more keys',
    action: 'replica.enrol',
    params: z.object({ credential: id }),
    replies: { 200: ['The keys that it has enrolled stay', shown] },
    handle: ({ custody, person, params: { credential } }) =>
      act(custody, person, 'replica.enrol', {}, async () => {
        const issued = custody.state.tables.credentials.get(credential);
        if (!issued) throw new Refusal(404, 'unknown', 'There is no such credential. "custos enrol list" lists them.');
        if (!issued.revoked) await custody.record({ type: 'credential.revoked', credential, by: nameOf(person) });
        return { json: show({ ...issued, revoked: true }) };
      }),
  }),
  route({
    method: 'GET',
    path: '/v1/replicas',
    operation: 'listReplicas',
    summary: 'The enrolled replicas, and the credentials',
    action: 'view',
    replies: { 200: ['Oldest first', z.strictObject({ replicas: z.array(replica), credentials: z.array(shown) })] },
    handle: ({ custody, person }) =>
      act(custody, person, 'view', {}, () => {
        const { enrolled, credentials, witnessed } = custody.state.tables;
        const replicas = [...enrolled.values()].map((each) => ({
          ...each,
          witnessed: witnessed.get(each.log)?.size ?? 0,
        }));
        return { json: { replicas, credentials: [...credentials.values()].map(show) } };
      }),
  }),
];
