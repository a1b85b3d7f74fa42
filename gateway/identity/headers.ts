import type { Identity } from '../../core/tokens/identity.js';
import type { HeaderList } from '../../engines/engine.js';

export const IDENTITY_HEADERS = [
  'custos-subject',
  'custos-issuer',
  'custos-roles',
  'custos-actors',
  'custos-session',
  'custos-device',
] as const;

const made = new WeakMap<Identity, HeaderList>();

/** Percent-encodes what a header cannot hold, and the comma that separates a list. `decodeURIComponent` undoes it. */
function encode(text: string): string {
  return text.replace(/[^\x21-\x7e]+|[%,]/g, encodeURIComponent);
}

/** The verified identity, for the upstream. Headers that would be empty are left out. */
export function identityHeaders(identity: Identity): HeaderList {
  let headers = made.get(identity);
  if (headers) return headers;
  const { principal, actors, session, device } = identity;
  const values: Record<(typeof IDENTITY_HEADERS)[number], readonly string[]> = {
    'custos-subject': [principal.sub],
    'custos-issuer': [principal.iss],
    'custos-roles': principal.roles,
    'custos-actors': actors.map(({ sub }) => sub),
    'custos-session': session === undefined ? [] : [session],
    'custos-device': device === undefined ? [] : [device],
  };
  const present = Object.entries(values).filter(([, list]) => list.length > 0);
  headers = present.map(([name, list]) => [name, list.map(encode).join(',')]);
  made.set(identity, headers);
  return headers;
}
