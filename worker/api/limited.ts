import { monotonic } from '../../core/clock.js';
import { type Bucket, charge, type Rate, tokensAt } from '../../core/token-bucket.js';

/** Gives a function that tells whether one more call fits the rate, and counts it if so. */
export function limitedTo(rate: Rate): () => boolean {
  let bucket: Bucket | undefined;
  return () => {
    if (tokensAt(bucket, rate, monotonic()) < 1) return false;
    bucket = charge(bucket, rate, monotonic());
    return true;
  };
}
