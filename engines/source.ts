import { CustosError } from '../core/errors.js';
import { decodeText, hasLooseAccent, readUserFile } from '../core/text.js';
import type { PolicyPart } from './version.js';

/** A policy's text file, read once, so that what is hashed is what is parsed. */
export interface Source extends PolicyPart {
  readonly path: string;
  readonly text: string;
}

export function readSource(path: string, name: string, what: string): Source {
  return toSource(path, name, readUserFile(path, what));
}

export function toSource(path: string, name: string, content: Buffer): Source {
  const text = decodeText(content, path);
  const index = hasLooseAccent(text) ? text.split('\n').findIndex(hasLooseAccent) : -1;
  if (index < 0) return { name, content, path, text };
  throw policyError(
    path,
    index + 1,
    'a letter and its accent are separate characters here, so it would not match the name that it looks like. Save the file in Unicode NFC or, if that is meant, write the accent as an escape.',
  );
}

export function policyError(path: string, line: number | undefined, message: string): CustosError {
  return new CustosError('POLICY_INVALID', `${path}${line === undefined ? '' : `:${line}`}: ${message}`);
}
