export interface Rate {
  /** Tokens gained per second. */
  readonly rate: number;
  readonly burst: number;
}

/** A bucket's content at a moment, in milliseconds. An absent bucket is a full one. */
export interface Bucket {
  readonly tokens: number;
  readonly at: number;
}

export function tokensAt(bucket: Bucket | undefined, { rate, burst }: Rate, time: number): number {
  if (!bucket) return burst;
  return Math.min(burst, bucket.tokens + (Math.max(0, time - bucket.at) / 1000) * rate);
}

export function charge(bucket: Bucket | undefined, rate: Rate, time: number, cost = 1): Bucket {
  return { tokens: tokensAt(bucket, rate, time) - cost, at: time };
}

/** Gives a function that tells whether one more call fits the rate, and counts it if so. */
export function limitedTo(rate: Rate): () => boolean {
  let bucket: Bucket | undefined;
  return () => {
    const time = performance.now();
    if (tokensAt(bucket, rate, time) < 1) return false;
    bucket = charge(bucket, rate, time);
    return true;
  };
}
