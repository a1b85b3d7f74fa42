import { hash } from 'node:crypto';

const LEAF_PREFIX = Buffer.of(0);
const node = Buffer.alloc(65, 1);

/** Node takes longer to make a hash's own buffer than to hash a record. A string goes into its shared pool. */
function sha256(data: string | Uint8Array): Buffer {
  return Buffer.from(hash('sha256', data, 'binary'), 'binary');
}

/** RFC 6962: `SHA-256(0x00 ‖ entry)`. */
export function leafHash(entry: string | Uint8Array): Buffer {
  return sha256(typeof entry === 'string' ? `\0${entry}` : Buffer.concat([LEAF_PREFIX, entry]));
}

/** RFC 6962: `SHA-256(0x01 ‖ left ‖ right)`. */
export function nodeHash(left: Uint8Array, right: Uint8Array): Buffer {
  node.set(left, 1);
  node.set(right, 33);
  return sha256(node);
}

/** The sizes of the perfect subtrees that make up a tree of `size` leaves, from the left. */
export function subtreeSizes(size: number): number[] {
  return [...size.toString(2)].flatMap((bit, index, bits) => (bit === '1' ? [2 ** (bits.length - 1 - index)] : []));
}

/** A growing Merkle tree that keeps only the roots of its perfect subtrees: one hash per bit of its size. */
export class Tree {
  size: number;
  readonly peaks: Buffer[];

  constructor(size = 0, peaks: readonly Buffer[] = []) {
    this.size = size;
    this.peaks = [...peaks];
  }

  /** Adds a leaf or, where the size is a multiple of `width`, the root of a perfect subtree of that many leaves. */
  push(hash: Buffer, width = 1): void {
    let peak = hash;
    for (let size = this.size / width; size % 2 === 1; size = (size - 1) / 2)
      peak = nodeHash(this.peaks.pop() as Buffer, peak);
    this.peaks.push(peak);
    this.size += width;
  }

  root(): Buffer {
    if (this.size === 0) return sha256('');
    return this.peaks.reduceRight((right, left) => nodeHash(left, right));
  }

  copy(): Tree {
    return new Tree(this.size, this.peaks);
  }
}
