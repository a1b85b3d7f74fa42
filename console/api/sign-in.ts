import { z } from 'zod';
import { type Route, route } from './route.js';

const given = z.string().min(1).max(4096);

export const waysSchema = z.strictObject({
  localTokens: z.boolean(),
  oidc: z.strictObject({ url: z.string(), clientId: z.string(), scope: z.string() }).optional(),
});

export const signInRoutes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/v1/sign-in',
    operation: 'waysToSignIn',
    summary: 'How a person can sign in here',
    action: 'sign-in',
    anonymous: true,
    replies: { 200: ['`oidc` has the authorization endpoint', waysSchema] },
    handle: async ({ custody, desk }) => ({
      json: { localTokens: custody.section.issuers.length === 0, oidc: await desk.signIn.describe() },
    }),
  }),
  route({
    method: 'POST',
    path: '/v1/sign-in',
    operation: 'signIn',
    summary: 'Exchange an OIDC code and its PKCE verifier for a token',
    action: 'sign-in',
    anonymous: true,
    body: z.strictObject({ code: given, verifier: given, nonce: given, redirectUri: given }),
    replies: { 200: ['The ID token', z.strictObject({ token: z.string() })] },
    handle: async ({ desk, body }) => ({ json: { token: await desk.signIn.exchange(body) } }),
  }),
];
