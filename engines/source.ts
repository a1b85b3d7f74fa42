import { CustosError } from '../core/errors.js';
import { decodeText, readUserFile } from '../core/text.js';
import type { PolicyPart } from './version.js';

/** A policy's text file, read once, so that what is hashed is what is parsed. */
export interface Source extends PolicyPart {
  readonly path: string;
  readonly text: string;
}

export function readSource(path: string, name: string, what: string): Source {
  const content = readUserFile(path, what);
  return { name, content, path, text: decodeText(content, path) };
}

export function policyError(path: string, line: number | undefined, message: string): CustosError {
  return new CustosError('POLICY_INVALID', `${path}${line === undefined ? '' : `:${line}`}: ${message}`);
}
