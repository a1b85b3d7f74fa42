import { sha256 } from '../../core/ids.js';

/** The order of each ECDSA curve, by the length of its signatures. */
const ORDERS: Record<number, bigint> = {
  64: 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n,
  96: 0xffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77aecec196accc52973n,
  132: 0x01fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409n,
};

/**
 * The hashes of a token as its issuer may have written it. Whoever holds one can change its hash and keep it
 * valid: base64 has spare bits, and with (r, s) an ECDSA signature (r, n − s) is good too.
 */
export function spellingsOf(token: string): string[] {
  const signed = token.slice(0, token.lastIndexOf('.') + 1);
  const signature = Buffer.from(token.slice(signed.length), 'base64url');
  return [signature, ...twinOf(signature)].map((each) => sha256(signed + each.toString('base64url')));
}

function twinOf(signature: Buffer): Buffer[] {
  const [order, half] = [ORDERS[signature.length], signature.length / 2];
  const s = order && BigInt(`0x${signature.toString('hex', half)}`);
  if (!order || !s || s >= order) return [];
  return [
    Buffer.concat([signature.subarray(0, half), Buffer.from((order - s).toString(16).padStart(half * 2, '0'), 'hex')]),
  ];
}
