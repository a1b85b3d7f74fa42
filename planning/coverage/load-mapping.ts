import { existsSync } from 'node:fs';
import { z } from 'zod';
import { ConfigDocument } from '../../core/config/document.js';
import { toProblems, wordIssue } from '../../core/config/problems.js';
import { oneOrMore, text } from '../../core/config/values.js';
import { CustosError } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import type { Mapping } from './mapping.js';
import { SHIPPED } from './shipped.js';
import { byElement, ELEMENTS, type Element } from './weights.js';

const scalar = z.union([z.string().max(1024), z.number(), z.boolean()]).transform(String);

const schema = z
  .strictObject({
    ...byElement(() => oneOrMore(text).optional()),
    columns: z.array(text).min(1).max(1000).optional(),
    empty: z.union([z.tuple([]), oneOrMore(scalar)]).optional(),
    where: z.record(text, scalar).optional(),
  })
  .refine((given) => ELEMENTS.some((element) => given[element]), {
    message: 'no element has a field. Add one, as in "identity: user".',
    when: ({ issues }) => issues.length === 0,
  });

/** A shipped mapping or a file, with `ELEMENT=FIELD` pairs in place of its own. Undefined where neither is given. */
export function chooseMapping(name: string | undefined, pairs: readonly string[] = []): Mapping | undefined {
  if (name === undefined && pairs.length === 0) return undefined;
  const given: Partial<Record<Element, string[]>> = {};
  for (const [element, field] of pairs.map(parsePair)) given[element] = [...(given[element] ?? []), field];
  return { ...(name === undefined ? {} : loadMapping(name)), ...given };
}

function parsePair(pair: string): [Element, string] {
  const [, name = '', field] = /^\s*([^=]*?)\s*=\s*(\S.*?)\s*$/.exec(pair) ?? [];
  if (!field) throw new CustosError('USAGE', `--field ${pair}: write ELEMENT=FIELD, as in identity=user.`);
  const element = ELEMENTS.find((each) => each === name);
  if (!element)
    throw new CustosError('USAGE', `--field ${pair}: there is no element "${name}". ${suggest(name, ELEMENTS)}`);
  return [element, field];
}

function loadMapping(name: string): Mapping {
  if (Object.hasOwn(SHIPPED, name)) return SHIPPED[name] as Mapping;
  if (!existsSync(name)) {
    throw new CustosError(
      'USAGE',
      `--mapping ${name}: this is neither a file nor a shipped mapping. ${suggest(name, Object.keys(SHIPPED))}`,
    );
  }
  const document = new ConfigDocument(name, process.env);
  const result = schema.safeParse(document.value, { error: wordIssue });
  if (result.success) return result.data;
  throw document.error(toProblems(result.error.issues));
}
