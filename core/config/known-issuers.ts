import { z } from 'zod';
import { loadPart } from './load.js';

const schema = z.object({
  identity: z.object({ issuers: z.array(z.object({ issuer: z.string() })).optional() }).nullish(),
  gateway: z.object({ tls: z.object({ clientCa: z.unknown().optional() }).optional() }).nullish(),
});

export interface KnownIssuers {
  readonly names: readonly string[];
  /** Whether a gateway takes client certificates, whose issuers no file lists. */
  readonly certificates: boolean;
}

/** Whose principals the gateway accepts. Undefined for a worker's own file, which does not say. */
export function loadKnownIssuers(file: string): KnownIssuers | undefined {
  const { identity, gateway } = loadPart(file, schema, { needs: (path) => path.at(-1) === 'issuer' });
  if (identity === undefined && gateway === undefined) return undefined;
  return {
    names: (identity?.issuers ?? []).map(({ issuer }) => issuer),
    certificates: gateway === undefined || gateway?.tls?.clientCa !== undefined,
  };
}
