import { get, type IncomingMessage } from 'node:http';
import { messageOf } from '../../core/errors.js';
import { failed } from './target.js';

export const ENGINE_TIMEOUT_MS = 2000;
const MAX_REPLY_BYTES = 16 * 1024 * 1024;

/** The configured socket, then that of `DOCKER_HOST`, then Docker's usual one. */
export function engineSocket(configured: string | undefined): string {
  return configured ?? /^unix:\/\/(\/.+)$/.exec(process.env.DOCKER_HOST ?? '')?.[1] ?? '/var/run/docker.sock';
}

/** A GET of the Docker Engine API, which Podman also serves. Undefined for a 404. */
export async function askEngine(socketPath: string, path: string): Promise<Buffer | undefined> {
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      get({ socketPath, path, agent: false, signal: AbortSignal.timeout(ENGINE_TIMEOUT_MS) }, resolve).on(
        'error',
        reject,
      );
    });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of response) {
      size += chunk.length;
      if (size > MAX_REPLY_BYTES) throw new Error('its answer is too long');
      chunks.push(chunk);
    }
    const body = Buffer.concat(chunks);
    if (response.statusCode === 404) return undefined;
    if (response.statusCode !== 200)
      throw new Error(`it answered ${response.statusCode} ${body.toString('utf8', 0, 200).trim()}`);
    return body;
  } catch (error) {
    throw failed(
      `the container engine at ${socketPath} failed (${messageOf(error)}): check "socket", and that the engine runs`,
    );
  }
}
