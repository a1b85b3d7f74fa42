import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Config } from '../core/config/load.js';
import { policyFiles } from '../engines/load.js';

export const WATCH_MS = 250;
const MAX_WATCHED_FILES = 10_000;

/** Every file that goes into a ruleset. */
export function filesOf({ file, policy, identity, routes, gateway, signing }: Config): string[] {
  const tls = [gateway?.tls?.cert, gateway?.tls?.key, gateway?.tls?.clientCa];
  const upstreams = routes.flatMap(({ upstream }) => [upstream?.ca, upstream?.cert, upstream?.key]);
  const issuers = identity.issuers.flatMap(({ jwks, ca }) => [jwks, ca]);
  const all = [file, ...(policy ? policyFiles(policy) : []), ...tls, ...upstreams, ...issuers, signing?.signature];
  return [...new Set(all.filter((path) => typeof path === 'string'))];
}

function visibleIn(folder: string): string[] {
  const names = readdirSync(folder).slice(0, MAX_WATCHED_FILES);
  return names.filter((name) => !name.startsWith('.')).map((name) => join(folder, name));
}

/** Changes when a file is written or replaced, or when a link on the way to it is swapped, as Kubernetes does. */
export function fingerprint(paths: readonly string[]): Map<string, string> {
  const marks = new Map<string, string>();
  for (const path of paths) {
    const pending = [path];
    let mark = '';
    for (
      let count = 0, next = pending.pop();
      next !== undefined && count < MAX_WATCHED_FILES;
      count++, next = pending.pop()
    ) {
      try {
        const stat = statSync(next, { bigint: true });
        if (stat.isDirectory()) pending.push(...visibleIn(next));
        else if (next === path || /\.rego$|data\.(json|ya?ml)$/.test(next))
          mark += `${next} ${stat.ino} ${stat.size} ${stat.ctimeNs}\n`;
      } catch {
        mark += `${next} missing\n`;
      }
    }
    marks.set(path, mark);
  }
  return marks;
}

/**
 * Calls `onChange` once changed files have stood still for one more look. A policy caught half-written
 * can be valid and lack its prohibitions. Looking by `stat` needs no watch to be renewed after a rename.
 */
export class FileWatch {
  #loaded: Map<string, string>;
  #lastLook = '';
  readonly #timer: NodeJS.Timeout;

  constructor(loaded: Map<string, string>, onChange: () => void) {
    this.#loaded = loaded;
    this.#timer = setInterval(() => {
      const current = fingerprint([...this.#loaded.keys()]);
      const look = [...current.values()].join();
      const still = look === this.#lastLook;
      this.#lastLook = look;
      if (!still || look === [...this.#loaded.values()].join()) return;
      this.#loaded = current;
      onChange();
    }, WATCH_MS).unref();
  }

  /** Call before reading these files, so that a change during the reading is seen afterwards. */
  reading(paths: readonly string[]): void {
    for (const [path, mark] of fingerprint(paths)) this.#loaded.set(path, mark);
  }

  /** Stops looking at files that are no longer in use. */
  keepOnly(paths: readonly string[]): void {
    for (const path of this.#loaded.keys()) if (!paths.includes(path)) this.#loaded.delete(path);
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
