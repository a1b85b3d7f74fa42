/** Stores differ in what they keep of a second, so a lock ends on a whole one. */
export const lockTime = (ms: number): number => Math.floor(ms / 1000) * 1000;
