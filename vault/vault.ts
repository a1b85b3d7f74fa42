import type { Bytes, Digest } from './seal.js';

/** Where masters are kept. It only ever sees sealed bytes. */
export interface Vault {
  /** Resolves once the master is durable, with the digest of what is stored. */
  put(incident: string, artifact: string, sealed: Bytes | Iterable<Uint8Array>): Promise<Digest>;
  get(incident: string, artifact: string): Bytes;
  /** Only the console calls this, once the removal is on record. It may be repeated. */
  remove(incident: string, artifact: string): Promise<void>;
}
