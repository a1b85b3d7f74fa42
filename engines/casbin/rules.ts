import type { Model } from 'casbin';
import { messageOf } from '../../core/errors.js';
import { policyError, type Source } from '../source.js';
import { casbin } from './library.js';

/** Casbin gives any other word no effect, a mistyped "deny" included. Its examples spell the third two ways. */
const EFFECT = /^(allow|deny|int?determinate)$/;

const parser = new casbin.BracketAwareCsvParser();

/**
 * Puts a CSV file's rules into the model, and gives each rule's line. Casbin's own loader drops or
 * pads a line that does not fit, which can turn a deny into nothing, so every line is checked here.
 */
export function addRules(model: Model, source: Source): Map<readonly string[], number> {
  const lines = new Map<readonly string[], number>();
  for (const [index, text] of source.text.split('\n').entries()) {
    if (/^[\s,;]*$|^\s*"?#|^sep=.$/.test(text)) continue;
    try {
      const [type = '', ...rule] = cellsOf(text);
      checkRule(model, type, rule).push(rule);
      lines.set(rule, index + 1);
    } catch (error) {
      throw policyError(source.path, index + 1, messageOf(error));
    }
  }
  return lines;
}

/** A spreadsheet may save with semicolons or tabs. What follows the rule's type tells which. */
function withCommas(text: string): string {
  const separator = /^\s*"?[pg]\d*"? *([;\t])(?!\s*,)/.exec(text)?.[1];
  if (!separator) return text;
  const cells = text.split(new RegExp(`${separator}(?=(?:[^"]*"[^"]*")*[^"]*$)`));
  return cells.map((cell) => (cell.includes(',') && !cell.includes('"') ? `"${cell}"` : cell)).join(',');
}

function cellsOf(text: string): string[] {
  let cells: string[];
  try {
    cells = (parser.parse(withCommas(text))?.[0] ?? []).map((cell) => cell.trim());
  } catch {
    throw new Error('a quote or a bracket is not closed. Close it.');
  }
  // A spreadsheet pads every row to the length of the longest.
  while (cells.at(-1) === '') cells.pop();
  return cells;
}

/** Gives the model's list that the rule belongs in. */
function checkRule(model: Model, type: string, rule: readonly string[]): string[][] {
  const definitions = new Map([...(model.model.get('p') ?? []), ...(model.model.get('g') ?? [])]);
  const definition = definitions.get(type);
  if (!definition) {
    const known = [...definitions.keys()].join(' or ');
    throw new Error(
      `the model defines no "${type.slice(0, 40)}". Start the line with ${known}, or with # for a comment.`,
    );
  }
  if (/^p\d/.test(type))
    throw new Error(`only "p" rules are evaluated, so this "${type}" would have no effect. Make it a "p".`);
  const heedsDenials = /deny/.test(model.model.get('e')?.get('e')?.value ?? '');
  const fields = definition.value.split(',').map((field) => field.trim());
  if (rule.length !== fields.length) {
    throw new Error(
      `this line has ${rule.length} values after "${type}", but the model has ${fields.length}: ${fields.join(', ')}. Make them agree.`,
    );
  }
  for (const [index, value] of rule.entries()) {
    const field = fields[index];
    if (value === '') throw new Error(`value ${index + 1} (${field}) is empty. Fill it in.`);
    if (/(?!\p{Join_Control})[\p{Cc}\p{Cf}\uFFFD]|^[“”‘’]/u.test(value))
      throw new Error(`value ${index + 1} (${field}) holds an invisible character or a curly quote. Type it again.`);
    if (field === 'eft' && !EFFECT.test(value)) {
      throw new Error(`the effect is "${value.slice(0, 40)}". Write allow or deny.`);
    }
    if (value === 'deny' && /^ef/.test(field ?? '') && !(field === 'eft' && heedsDenials)) {
      throw new Error(
        'the model would never deny by this line. Name the field "eft", and add "&& !some(where (p.eft == deny))" to the effect.',
      );
    }
    if (/\s#/.test(value))
      throw new Error(`value ${index + 1} (${field}) would include the comment. Put it on a line of its own.`);
    if (field === 'priority' && !/^-?\d+$/.test(value))
      throw new Error('the priority is not a whole number. Correct it.');
  }
  return definition.policy;
}
