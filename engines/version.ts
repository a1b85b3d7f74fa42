import { sha256 } from '../core/ids.js';

export interface PolicyPart {
  /** A name that does not depend on where the file lies, such as `policy.cedar` or `entities.json`. */
  readonly name: string;
  readonly content: Buffer;
}

/** The exact bytes that an engine decides by. */
export interface PolicyVersion {
  /** The SHA-256 of the one part, or of the `sha256sum` listing of several, sorted by name. */
  readonly hash: string;
  readonly parts: readonly PolicyPart[];
}

export function policyVersion(given: readonly PolicyPart[]): PolicyVersion {
  const parts = given.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  const listing = parts.map(({ name, content }) => `${sha256(content)}  ${name}\n`).join('');
  return { hash: sha256(parts.length === 1 ? (parts[0] as PolicyPart).content : listing), parts };
}
