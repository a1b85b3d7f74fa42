import type { Socket } from 'node:net';

const LINES = Symbol('TLS key log');
const MAX_LINES = 16;

type Logged = Socket & { [LINES]?: string[] };

/** Keeps a line of a connection's key log for as long as the connection lives. */
export function noteTlsSecret(socket: Logged, line: Buffer): void {
  socket[LINES] ??= [];
  if (socket[LINES].length < MAX_LINES) socket[LINES].push(line.toString().trim());
}

/** In the NSS key log format, which Wireshark reads. */
export function tlsSecretsOf(socket: Logged | undefined): readonly string[] | undefined {
  return socket?.[LINES];
}
