import { type ConnectionOptions, credsAuthenticator, nkeyAuthenticator } from '@nats-io/transport-node';
import type { NatsConfig } from '../../core/config/nats.js';
import { CustosError } from '../../core/errors.js';
import { readCertificates, readKeyPair } from '../../core/pem.js';
import { readUserText } from '../../core/text.js';

/** Where the servers are, and how to prove oneself to them. It throws for a file that will not do. */
export function readAccess({ servers, credentials, user, password, tls }: NatsConfig): ConnectionOptions {
  // The client takes no notice of a URL's scheme, and would go on in the clear.
  const isSecure = tls !== undefined || servers.some((server) => server.startsWith('tls:'));
  const trust = {
    ...(tls?.ca && { ca: readCertificates(tls.ca) }),
    ...(tls?.cert && tls.key && readKeyPair(tls.cert, tls.key)),
  };
  return {
    servers: servers.map((server) => new URL(server).host),
    ...(isSecure && { tls: trust }),
    ...(user !== undefined && { user, pass: password as string }),
    ...(credentials !== undefined && { authenticator: readCredentials(credentials) }),
  };
}

function readCredentials(path: string): NonNullable<ConnectionOptions['authenticator']> {
  const content = readUserText(path, 'the NATS credentials').trim();
  const bytes = Buffer.from(`${content}\n`);
  try {
    const prove = content.startsWith('SU') ? nkeyAuthenticator(bytes.subarray(0, -1)) : credsAuthenticator(bytes);
    prove('a trial');
    return prove;
  } catch {
    throw new CustosError(
      'KEY_INVALID',
      `${path}: these are no NATS credentials. Give a .creds file, or a user's NKey seed.`,
    );
  }
}
