import { createStore } from './store.js';

export interface Person {
  readonly iss: string;
  readonly sub: string;
  readonly roles: readonly string[];
}

/** Who is signed in or, if nobody is, why not. */
export const session = createStore<{ token?: string; person?: Person; problem?: string }>({});

export class Refused extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export interface Sending {
  readonly body?: object;
  readonly token?: string | undefined;
  readonly signal?: AbortSignal;
}

/** Gives a reply that succeeded, and throws the console's own words for any other. */
export async function send(
  path: string,
  { body, token = session.get().token, signal }: Sending = {},
): Promise<Response> {
  const reply = await fetch(path, {
    method: body ? 'POST' : 'GET',
    body: body && JSON.stringify(body),
    headers: {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(body && { 'content-type': 'application/json' }),
    },
    credentials: 'omit',
    signal,
  }).catch(() => {
    throw new Refused(0, 'The console does not answer. Check that it is running, and that you can reach it.');
  });
  if (reply.ok) return reply;
  const { message = `The console answered ${reply.status}.` } = await reply.json().catch(() => ({}));
  if (reply.status === 401 && token && token === session.get().token) session.set({ problem: message });
  throw new Refused(reply.status, message);
}

export async function call<T>(path: string, sending?: Sending): Promise<T> {
  return (await send(path, sending)).json();
}

export const ofIncident = (id: string, part = ''): string => `/v1/incidents/${encodeURIComponent(id)}${part}`;
