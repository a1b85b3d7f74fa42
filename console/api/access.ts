import { z } from 'zod';
import { act } from '../access/authorize.js';
import { LOCAL_TOKENS_OFF, openMinting } from '../access/local-tokens.js';
import { Refusal } from '../access/refusal.js';
import { approve, requestGrant, revoke } from '../access/requests.js';
import { id, principal, type Route, reason, requestSchema, route, showRequest } from './route.js';

const DEFAULT_GRANT_MS = 3_600_000;
const ofRequest = z.object({ request: id });

export const accessRoutes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/v1/me',
    operation: 'whoAmI',
    summary: 'Who the token is from',
    action: 'view',
    replies: { 200: ['The person', principal.extend({ roles: z.array(z.string()) })] },
    handle: async ({ person }) => ({ json: person }),
  }),
  route({
    method: 'POST',
    path: '/v1/tokens',
    operation: 'mintToken',
    summary: "Record a local token, on an order that `custos token` has signed with the console's key",
    action: 'token.mint',
    anonymous: true,
    body: z.strictObject({ order: z.string() }),
    replies: { 201: ['The token is now good', z.strictObject({ expires: z.string() })] },
    async handle({ custody, body }) {
      if (custody.section.issuers.length > 0) throw new Refusal(403, 'oidc', `No token is made: ${LOCAL_TOKENS_OFF}.`);
      const minted = openMinting(body.order, custody.signer.verifier);
      if (!minted) throw new Refusal(401, 'bad-credentials', "This was not signed with this console's key just now.");
      await custody.decide(() => {
        if (custody.state.tables.tokens.has(minted.token))
          throw new Refusal(409, 'already-used', 'This token is already made.');
        return custody.record(minted);
      });
      return { status: 201, json: { expires: minted.expires } };
    },
  }),
  route({
    method: 'GET',
    path: '/v1/requests',
    operation: 'listRequests',
    summary: 'Requests, grants and approvals, until a week after their end',
    action: 'view',
    replies: { 200: ['Oldest first', z.strictObject({ requests: z.array(requestSchema) })] },
    handle: ({ custody, person }) =>
      act(custody, person, 'view', {}, () => ({
        json: { requests: [...custody.state.tables.requests.values()].map(showRequest) },
      })),
  }),
  route({
    method: 'POST',
    path: '/v1/requests',
    operation: 'requestGrant',
    summary: "Ask for a grant to read one incident's evidence",
    action: 'access.request',
    body: z.strictObject({ incident: id, reason, forMs: z.number().int().min(1).optional() }),
    replies: { 201: ['The request', requestSchema] },
    async handle({ custody, person, body }) {
      const forMs = body.forMs ?? Math.min(DEFAULT_GRANT_MS, custody.section.maxGrant);
      return { status: 201, json: showRequest(await requestGrant(custody, person, { ...body, forMs })) };
    },
  }),
  route({
    method: 'POST',
    path: '/v1/requests/{request}/approve',
    operation: 'approveRequest',
    summary: "Approve another person's request",
    action: 'access.approve',
    params: ofRequest,
    replies: { 200: ['The request', requestSchema] },
    handle: async ({ custody, person, params }) => ({
      json: showRequest(await approve(custody, person, params.request)),
    }),
  }),
  route({
    method: 'POST',
    path: '/v1/requests/{request}/revoke',
    operation: 'revokeRequest',
    summary: 'Decline a request, or end a grant or an approval',
    action: 'access.revoke',
    params: ofRequest,
    replies: { 200: ['The request', requestSchema] },
    handle: async ({ custody, person, params }) => ({
      json: showRequest(await revoke(custody, person, params.request)),
    }),
  }),
];
