import { decodeJwt } from 'jose';
import { z } from 'zod';
import { monotonic } from '../../core/clock.js';
import type { ConsoleConfig } from '../../core/config/custody.js';
import type { IssuerConfig } from '../../core/config/identity.js';
import type { Config } from '../../core/config/load.js';
import { httpUrl, isInTheClear, parseHttpUrl } from '../../core/config/values.js';
import { messageOf } from '../../core/errors.js';
import { call, readSecret } from '../../core/outside.js';
import { limitedTo, type Rate } from '../../core/token-bucket.js';
import type { TokenVerifier } from '../../core/tokens/tokens.js';
import type { Custody } from '../custody.js';
import { identify, nameOf } from './people.js';
import { Refusal } from './refusal.js';

/** Anyone can ask for an exchange, and each is a call to the issuer. */
export const EXCHANGES: Rate = { rate: 2, burst: 20 };
const TIMEOUT_MS = 5000;
const DISCOVERY_MS = 60_000;

const endpointsSchema = z.object({ issuer: z.string(), authorization_endpoint: httpUrl, token_endpoint: httpUrl });
type Endpoints = z.output<typeof endpointsSchema>;

/** An error goes on record, so only a code is taken: a provider's own words could repeat what it was sent. */
const answerSchema = z.object({ id_token: z.string(), error: z.string().regex(/^[a-z_]{1,64}$/) }).partial();

export interface Code {
  readonly code: string;
  readonly verifier: string;
  readonly nonce: string;
  readonly redirectUri: string;
}

function issuerOf({ issuers, signIn }: ConsoleConfig): IssuerConfig | undefined {
  return signIn?.issuer === undefined ? issuers[0] : issuers.find(({ issuer }) => issuer === signIn.issuer);
}

export function checkSignIn(config: Config, section: ConsoleConfig): void {
  const { signIn } = section;
  if (!signIn) return;
  const issuer = issuerOf(section);
  const refuse = (key: string, message: string): Error => config.errorAt(['console', 'signIn', key], message);
  const url = issuer && parseHttpUrl(issuer.issuer);
  if (!issuer || !url || isInTheClear(url))
    throw refuse('issuer', 'this must be one of console.issuers, and an https URL. Add it there.');
  if (!issuer.audience.includes(signIn.clientId))
    throw refuse('clientId', "an ID token's audience is its client. Add this id to the issuer's audience.");
  if (!signIn.scope.split(' ').includes('openid')) throw refuse('scope', 'this lacks "openid". Add it.');
  if (signIn.clientSecretFile) readSecret(signIn.clientSecretFile);
}

/** The console's half of the OIDC code flow. The browser keeps the PKCE verifier and, afterwards, the ID token. */
export class SignIn {
  readonly #custody: Custody;
  readonly #issuers: TokenVerifier;
  readonly #fits = limitedTo(EXCHANGES);
  #discovered: { until: number; endpoints: Promise<Endpoints> } | undefined;

  constructor(custody: Custody, issuers: TokenVerifier) {
    this.#custody = custody;
    this.#issuers = issuers;
  }

  /** What a browser needs to begin. Undefined where no client is configured. */
  async describe(): Promise<{ url: string; clientId: string; scope: string } | undefined> {
    const { signIn } = this.#custody.section;
    return (
      signIn && {
        url: (await this.#endpoints()).authorization_endpoint.href,
        clientId: signIn.clientId,
        scope: signIn.scope,
      }
    );
  }

  /** Gives the ID token, once it has been checked like any other and the sign-in is on record. */
  async exchange({ code, verifier, nonce, redirectUri }: Code): Promise<string> {
    const { section, record } = this.#custody;
    if (!section.signIn) throw new Refusal(404, 'unknown', 'This console has no console.signIn. Use a token.');
    if (!this.#fits()) throw new Refusal(429, 'too-many', 'Too many people are signing in. Try again.');
    const { clientId, clientSecretFile } = section.signIn;
    const form = {
      grant_type: 'authorization_code',
      code,
      code_verifier: verifier,
      redirect_uri: redirectUri,
      // A request may prove its client in one way only.
      ...(!clientSecretFile && { client_id: clientId }),
    };
    const client = clientSecretFile && [clientId, readSecret(clientSecretFile)].map(encodeURIComponent).join(':');
    const { json } = await call({
      url: (await this.#endpoints()).token_endpoint,
      body: new URLSearchParams(form).toString(),
      headers: {
        'content-type': 'application/x-www-form-urlencoded',
        ...(client && { authorization: `Basic ${btoa(client)}` }),
      },
      ca: issuerOf(section)?.ca,
      timeoutMs: TIMEOUT_MS,
    }).catch(unreachable);
    const { id_token: token, error = 'no ID token' } = answerSchema.safeParse(json).data ?? {};
    if (!token) throw new Refusal(401, 'bad-credentials', `The identity provider gave ${error}. Sign in again.`);
    const person = await identify(this.#custody, this.#issuers, token);
    const claims = decodeJwt(token);
    if (claims.nonce !== nonce || ![claims.aud].flat().includes(clientId) || person.iss !== issuerOf(section)?.issuer)
      throw new Refusal(401, 'bad-credentials', 'This ID token is not from this sign-in. Sign in again.');
    await record({ type: 'signed.in', by: nameOf(person), roles: person.roles.slice(0, 32) });
    return token;
  }

  #endpoints(): Promise<Endpoints> {
    if (this.#discovered && monotonic() < this.#discovered.until) return this.#discovered.endpoints;
    const discovered = { until: monotonic() + DISCOVERY_MS, endpoints: this.#discover().catch(unreachable) };
    discovered.endpoints.catch(() => {
      discovered.until = monotonic() + 1000;
    });
    this.#discovered = discovered;
    return discovered.endpoints;
  }

  async #discover(): Promise<Endpoints> {
    const { issuer, ca } = issuerOf(this.#custody.section) as IssuerConfig;
    const url = new URL(`${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`);
    const endpoints = endpointsSchema.safeParse((await call({ url, ca, timeoutMs: TIMEOUT_MS })).json).data;
    if (endpoints?.issuer !== issuer) throw new Error('its discovery document does not name it and its two endpoints');
    if ([endpoints.authorization_endpoint, endpoints.token_endpoint].some(isInTheClear))
      throw new Error('its endpoints are not https');
    return endpoints;
  }
}

function unreachable(error: unknown): never {
  throw new Refusal(503, 'issuer-unavailable', `The identity provider cannot be used: ${messageOf(error)}.`);
}
