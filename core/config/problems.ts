import type { z } from 'zod';
import { suggest } from '../suggest.js';
import type { Problem } from './document.js';

type Issue = z.core.$ZodIssue;

const KINDS: Record<string, string> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list, with "- " before each item',
  object: 'a mapping of "key: value" lines',
  record: 'a mapping of "name: settings" lines',
};

/** Words each of zod's issues as what is wrong and the cure. Values are not quoted, as they may be secrets. */
export function wordIssue(issue: z.core.$ZodRawIssue): string | undefined {
  const missing = issue.input === undefined;
  const choose = (word: unknown, choices: readonly unknown[]): string =>
    typeof word === 'string'
      ? `"${word.slice(0, 40)}" is not allowed here. ${suggest(word, choices.map(String))}`
      : `${word === undefined ? 'this is missing' : 'this is not allowed here'}. Choose from: ${choices.join(', ')}.`;
  switch (issue.code) {
    case 'unrecognized_keys': {
      const known = Object.keys((issue.inst as z.ZodObject).shape);
      return JSON.stringify(issue.keys.map((key) => `unknown key. ${suggest(key, known)}`));
    }
    case 'invalid_type': {
      const kind = KINDS[issue.expected] ?? issue.expected;
      if (missing) return `this is missing. Add it, as ${kind}.`;
      if (issue.input === null) return `this is empty. Give ${kind}, or remove the key.`;
      return `this must be ${kind}.${issue.expected === 'string' && typeof issue.input !== 'object' ? ' Put it in quotes.' : ''}`;
    }
    case 'invalid_value':
      return choose(issue.input, issue.values);
    case 'invalid_union': {
      const { discriminator, options = [] } = issue as { discriminator?: string; options?: unknown[] };
      if (!discriminator) return missing ? 'this is missing. Add it.' : undefined;
      return choose((issue.input as Record<string, unknown>)[discriminator], options);
    }
    case 'too_small':
      return issue.origin === 'number'
        ? `this must be ${issue.inclusive ? 'at least' : 'above'} ${issue.minimum}.`
        : 'this is empty. Fill it in, or remove the key.';
    case 'too_big':
      return issue.origin === 'number'
        ? `this must be at most ${issue.maximum}.`
        : `this is too long: the limit is ${issue.maximum}.`;
    default:
      return undefined;
  }
}

/** One problem for each field at fault. */
export function toProblems(issues: readonly Issue[], base: Problem['path'] = []): Problem[] {
  const problems = issues.flatMap((issue): Problem[] => {
    const path = [...base, ...issue.path];
    if (issue.code === 'unrecognized_keys') {
      const messages: string[] = JSON.parse(issue.message);
      return issue.keys.map((key, index) => ({ path: [...path, key], message: messages[index] as string }));
    }
    if (issue.code === 'invalid_key') return toProblems(issue.issues, path);
    if (issue.code === 'invalid_union' && issue.errors.length > 0 && issue.message === 'Invalid input') {
      return toProblems(likeliest(issue.errors), path);
    }
    return [{ path, message: issue.message }];
  });
  return problems.filter((problem) => !isMisspelt(problem, problems));
}

/** Of the forms that a field may take, the one whose type the value has. */
function likeliest(forms: Issue[][]): Issue[] {
  const wrongType = (issue: Issue): boolean => issue.path.length === 0 && issue.code === 'invalid_type';
  return forms.find((form) => !form.some(wrongType)) ?? (forms[0] as Issue[]);
}

/** A missing key that an unknown key's suggestion already explains. */
function isMisspelt({ path, message }: Problem, all: readonly Problem[]): boolean {
  const hint = `unknown key. Did you mean "${String(path.at(-1))}"?`;
  const parent = (of: Problem['path']): string => of.slice(0, -1).join();
  return (
    message.startsWith('this is missing') &&
    all.some((other) => other.message === hint && parent(other.path) === parent(path))
  );
}
