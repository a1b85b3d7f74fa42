import type { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { sha256 } from '../../core/ids.js';
import type { Claims } from '../../engines/engine.js';

/** What a client showed in the TLS handshake. */
export type ClientCertificate = { readonly hash: string } & (
  | { readonly iss: string; readonly claims: Claims & { readonly sub: string }; readonly expires: number }
  | { readonly problem: string }
);

/** On the socket itself, since HTTP/2 hands out a new proxy of it for each stream. */
const READ = Symbol('client certificate');

export function certificateOf(socket: Socket): ClientCertificate | undefined {
  if (!('encrypted' in socket)) return undefined;
  return (socket as { [READ]?: ClientCertificate })[READ] ?? read(socket as TLSSocket);
}

/** Reads a connection's certificate once, for all its requests. */
export function rememberCertificate(socket: TLSSocket): void {
  Object.assign(socket, { [READ]: read(socket) });
}

function read(socket: TLSSocket): ClientCertificate | undefined {
  const certificate = socket.getPeerX509Certificate();
  if (!certificate) return undefined;
  const hash = sha256(certificate.raw);
  if (!socket.authorized)
    return { hash, problem: `the client certificate is not trusted (${socket.authorizationError})` };
  const spiffe = uriNames(certificate).filter((uri) => uri.startsWith('spiffe://'));
  if (spiffe.length > 1) return { hash, problem: 'the client certificate has more than one SPIFFE id' };
  const subject = distinguishedName(certificate.subject);
  const sub = spiffe[0] ?? subject;
  const iss = spiffe[0]?.split('/', 3).join('/') ?? `x509:${distinguishedName(certificate.issuer)}`;
  return {
    hash,
    iss,
    claims: { iss, sub, subject, serial: certificate.serialNumber },
    expires: Date.parse(certificate.validTo),
  };
}

/** RFC 4514 order. Node has already escaped the commas and newlines inside values. */
function distinguishedName(lines: string | undefined): string {
  return (lines ?? '').split('\n').reverse().join(',');
}

/** Node writes a name that holds a comma or a quote as a JSON string with both escaped, so this split is safe. */
function uriNames({ subjectAltName = '' }: X509Certificate): string[] {
  return subjectAltName.split(', ').flatMap((name) => (name.startsWith('URI:') ? [name.slice(4)] : []));
}
