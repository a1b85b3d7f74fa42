// The browser's half of the code flow with PKCE. The console makes the call to the token endpoint.
import { go } from './address.js';
import { call } from './api.js';

const KEY = 'custos.oidc';

export interface Provider {
  readonly url: string;
  readonly clientId: string;
  readonly scope: string;
}

interface Begun {
  readonly state: string;
  readonly nonce: string;
  readonly verifier: string;
  readonly back: string;
}

const base64url = (bytes: Uint8Array): string =>
  btoa(String.fromCharCode(...bytes))
    .replaceAll('+', '-')
    .replaceAll('/', '_')
    .replaceAll('=', '');
const random = (): string => base64url(crypto.getRandomValues(new Uint8Array(32)));
const redirectUri = (): string => `${location.origin}/`;

export async function beginOidc({ url, clientId, scope }: Provider): Promise<void> {
  if (!isSecureContext) throw new Error('Signing in this way needs HTTPS. Set console.tls, or reach it on localhost.');
  const begun: Begun = {
    state: random(),
    nonce: random(),
    verifier: random(),
    back: location.pathname + location.search,
  };
  const challenge = await crypto.subtle.digest('SHA-256', new TextEncoder().encode(begun.verifier));
  const query = {
    response_type: 'code',
    client_id: clientId,
    redirect_uri: redirectUri(),
    scope,
    state: begun.state,
    nonce: begun.nonce,
    code_challenge: base64url(new Uint8Array(challenge)),
    code_challenge_method: 'S256',
  };
  const target = new URL(url);
  for (const [name, value] of Object.entries(query)) target.searchParams.set(name, value);
  sessionStorage.setItem(KEY, JSON.stringify(begun));
  location.assign(target);
}

/** Gives the token, if this address is the provider's answer. */
export async function finishOidc({ pathname, searchParams: answer }: URL): Promise<string | undefined> {
  if (pathname !== '/' || !answer.has('state')) return undefined;
  const begun: Begun | null = JSON.parse(sessionStorage.getItem(KEY) ?? 'null');
  sessionStorage.removeItem(KEY);
  const ours = begun?.state === answer.get('state');
  go(ours ? begun.back : '/', 'replaceState');
  if (!ours) throw new Error('This answer is not to a sign-in that began in this tab. Sign in again.');
  const code = answer.get('code');
  if (!code) throw new Error(`The identity provider did not sign you in: ${answer.get('error') ?? 'it gave no code'}.`);
  const body = { code, verifier: begun.verifier, nonce: begun.nonce, redirectUri: redirectUri() };
  return (await call<{ token: string }>('/v1/sign-in', { body })).token;
}
