import { hash, randomBytes } from 'node:crypto';

/** An id that sorts by time and is safe as a file name: `20260105-100000-9f3a61c2b07d`. */
export function newId(ms: number): string {
  const stamp = new Date(ms).toISOString().slice(0, 19).replace(/[-:]/g, '').replace('T', '-');
  return `${stamp}-${randomBytes(6).toString('hex')}`;
}

export const ID_PATTERN = /^\d{8}-\d{6}-[0-9a-f]{12}$/;

/** SHA-256 in hex, as `sha256sum` prints it. */
export function sha256(data: string | Uint8Array): string {
  return hash('sha256', data, 'hex');
}
