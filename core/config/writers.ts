export type Role = 'gateway' | 'worker';

/** The name of a process's log and of its key files. */
export function writerOf({ replica }: { readonly replica?: string | undefined }, role: Role): string {
  return replica === undefined ? role : `${role}-${replica}`;
}
