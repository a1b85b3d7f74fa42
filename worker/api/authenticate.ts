import type { IncomingMessage } from 'node:http';
import { TLSSocket } from 'node:tls';
import type { Callers } from '../../core/config/callers.js';
import { messageOf } from '../../core/errors.js';
import { readSecret } from '../../core/outside.js';
import { bearerOf, sameSecret } from '../../core/secrets.js';

export function tokenOf({ token, tokenFile }: Callers): string | undefined {
  return tokenFile === undefined ? token : readSecret(tokenFile);
}

/** The name under which a verified certificate is one of `clients`: its common name, or a DNS or URI alternative name. */
function clientOf({ socket }: IncomingMessage, clients: readonly string[] = []): string | undefined {
  if (!(socket instanceof TLSSocket) || !socket.authorized || clients.length === 0) return undefined;
  const { subject, subjectaltname = '' } = socket.getPeerCertificate();
  // Node quotes a name that holds a comma, so none can pose as two.
  const others = subjectaltname.split(', ').map((each) => /^(?:DNS|URI):([^"]+)$/.exec(each)?.[1]);
  return clients.find((name) => [subject?.CN, ...others].flat().includes(name));
}

function showsCertificate({ socket }: IncomingMessage): boolean {
  return socket instanceof TLSSocket && socket.getPeerCertificate()?.raw !== undefined;
}

/** Who is calling, or why they are not let in: `problem` for our messages, and `told` for them. `inUrl` is a token in the path or query, for senders that cannot set a header. */
export function authenticate(
  request: IncomingMessage,
  callers: Callers,
  inUrl: readonly string[],
): { caller: string | undefined } | { problem: string; told: string } {
  const caller = clientOf(request, callers.clients);
  if (caller !== undefined) return { caller };
  const given = [bearerOf(request.headers.authorization) ?? [], inUrl].flat();
  if (given.length === 0)
    return {
      problem: 'it has neither a token nor the certificate of one of "clients"',
      told: showsCertificate(request)
        ? 'this client certificate is not one that this endpoint accepts'
        : 'this needs a token or a client certificate',
    };
  try {
    const expected = [callers.token, callers.tokenFile && readSecret(callers.tokenFile)];
    if (expected.some((token) => token && given.some((each) => sameSecret(each, token)))) return { caller: undefined };
  } catch (error) {
    return { problem: messageOf(error), told: 'the worker cannot check tokens now; its messages say why' };
  }
  return { problem: 'its token is wrong', told: 'this token is not the one that this endpoint accepts' };
}
