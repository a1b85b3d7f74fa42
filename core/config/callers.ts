import type { z } from 'zod';
import { file, oneOrMore, text } from './values.js';

/** The ways in which a caller of one of the worker's endpoints proves itself. Any one is enough. */
export const callerKeys = {
  token: text.regex(/^\S+$/, 'a token has no spaces. Remove them.').optional(),
  tokenFile: file.optional(),
  clients: oneOrMore(text).optional(),
};

export type Callers = z.output<z.ZodObject<typeof callerKeys>>;

export const namesCallers: [(given: Callers) => boolean, { path: string[]; message: string }] = [
  ({ token, tokenFile, clients }) => Boolean(token ?? tokenFile ?? clients),
  {
    path: ['token'],
    message: 'this is missing, and no endpoint is open to all. Give "token", "tokenFile" or "clients".',
  },
];
