import { sha256 } from '../../core/ids.js';
import { MASK, maskCards } from '../../core/mask.js';
import type { HeaderMap } from '../../engines/engine.js';

const MAX_GUESSABLE = 64;
const JWT = /(?<![\w-])eyJ[\w-]{8,}\.[\w-]{2,}\.[\w-]*/g;

/** What a person chose could be guessed from its hash, so it is masked. */
const GUESSABLE = /passw|passphrase|passcode|pwd|(?:^|[^a-z])(?:pass|pw|pin|otp|totp|cvv|cvc|ssn)(?:$|[^a-z])/i;
/** Random credentials are hashed, so that one can be followed from request to request. */
const CREDENTIAL =
  /auth(?!or(?:$|[^i]))|token|secret|key|session|sessid|signature|credential|jwt|assertion|saml|[cx]srf|ticket|bearer|verifier|(?:^|[^a-z])(?:code|sig|sid|state)$/i;
const HOLDS_URL = /^(?:referer|location|content-location|refresh|link|x-forwarded-uri)$/;

/** There are few enough card numbers to try each against a hash. */
const hashed = (secret: string): string =>
  secret.length <= MAX_GUESSABLE && maskCards(secret) !== secret ? MASK : `sha256:${sha256(secret)}`;

/** Replaces whatever looks like a JWT with its hash, which is the `token` of its decision records. */
export function maskTokens(text: string): string {
  return text.includes('eyJ') ? text.replace(JWT, hashed) : text;
}

function maskValue(name: string, value: string): string {
  if (value === '') return value;
  if (GUESSABLE.test(name)) return MASK;
  return CREDENTIAL.test(name) ? hashed(value) : maskTokens(value);
}

/** Masks JWTs in a path, and credentials in parameters such as `;jsessionid=…`. */
export function maskPath(path: string): string {
  if (!path.includes(';')) return maskTokens(path);
  return maskTokens(
    path.replace(/;([^/;=]*)=([^/;]*)/g, (_, name: string, value: string) => `;${name}=${maskValue(name, value)}`),
  );
}

/** Masks the credentials in a URL, a request target or a form. */
export function maskUrl(url: string): string {
  if (!/[@=]/.test(url)) return maskTokens(url);
  const withoutPassword = url.replace(/^([a-z]+:\/\/)[^/?#]*@/i, `$1${MASK}@`);
  return maskTokens(
    withoutPassword.replace(/(^|[?&#;])([^?&#;=]*)=([^&#]*)/g, (_, lead: string, name: string, value: string) => {
      const decoded = [...new URLSearchParams(name).keys()].join();
      const plain = new URLSearchParams(`v=${value}`).get('v') ?? '';
      // A parameter may hold a whole URL, such as the one to return to after signing in.
      const nested =
        /[?&;]/.test(plain) &&
        plain
          .split(/[?&;]/)
          .slice(1)
          .some((pair) => maskValue(pair.split('=')[0] ?? '', '.') !== '.');
      return `${lead}${name}=${nested ? hashed(value) : maskValue(decoded, value)}`;
    }),
  );
}

function maskHeader(name: string, value: string, tokenHeader: string): string {
  if (name === 'cookie')
    return value.replace(/(^|;\s*)([^;=]*=)?([^;]+)/g, (_, lead, key = '', secret) => lead + key + hashed(secret));
  if (name === 'set-cookie') return value.replace(/^([^;=]*=)?([^;]+)/, (_, key = '', secret) => key + hashed(secret));
  if (name.endsWith('authorization') || name === tokenHeader) {
    const [, scheme = '', secret = value] = /^([A-Za-z][\w-]{0,19} ) *(.+)$/.exec(value) ?? [];
    return scheme + (/^(?:basic|digest) $/i.test(scheme) ? MASK : hashed(secret));
  }
  // A browser cannot set headers on a WebSocket, so tokens travel among the protocols.
  if (name === 'sec-websocket-protocol')
    return value.replace(/[^\s,]+/g, (item) => (/^[a-z][a-z._-]{0,30}(\d(\.\d)?)?$/.test(item) ? item : hashed(item)));
  if (name === 'sec-websocket-key' || name === 'www-authenticate') return value;
  return HOLDS_URL.test(name) ? maskUrl(value) : maskValue(name, value);
}

export function maskHeaders(headers: HeaderMap, tokenHeader: string): Record<string, string | string[]> {
  const masked: Record<string, string | string[]> = {};
  for (const name in headers) {
    const value = headers[name];
    if (Array.isArray(value)) masked[name] = value.map((one) => maskHeader(name, String(one), tokenHeader));
    else if (value !== undefined) masked[name] = maskHeader(name, String(value), tokenHeader);
  }
  return masked;
}
