import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { CustosError, messageOf } from '../errors.js';
import { sha256 } from '../ids.js';
import { decodeText, readUserFile } from '../text.js';

export const MAX_CONFIG_BYTES = 1024 * 1024;
const MAX_ALIASES = 1000;
const MAX_DEPTH = 32;

export type FieldPath = readonly PropertyKey[];

export interface Problem {
  readonly path: FieldPath;
  readonly message: string;
}

/** How much of a file a command reads. */
export interface Reading {
  /** The other top-level keys are passed over. */
  readonly only?: readonly string[];
  /** Whether this field's variables must be set. In any other, one that is not stays as it is written. */
  readonly needs?: (path: FieldPath, whole: object) => boolean;
}

// `${NAME}` is a syntax error inside YAML's braces, where people will write it. So its own braces
// hide behind private-use characters while the file is parsed.
const REFERENCE = /(\$?)\$\{([A-Za-z_]\w*)\}/g;
const HIDDEN_REFERENCE = /(\$?)\$\uE000([A-Za-z_]\w*)\uE001/g;

const SYNTAX_CURES: Record<string, string> = {
  TAB_AS_INDENT: 'Indent with spaces.',
  DUPLICATE_KEY: 'Remove one of the two.',
  MULTIPLE_DOCS: 'Remove the second "---".',
};

/** They look like a space, or like nothing, and are letters to YAML. */
const FALSE_SPACE = /[\u00a0\u2000-\u200b\u202f\u205f\u2060\u3000]/;
const falseSpaceIn = (where: string): string =>
  `${where} has a no-break space or the like, as copying from a web page leaves. Type a plain one.`;

function cureFor(code: string, line: string): string {
  if (FALSE_SPACE.test(line)) return falseSpaceIn('This line');
  if (line.startsWith('```')) return 'Remove the Markdown fence.';
  if (/^\s*\/[/*]/.test(line)) return 'A comment starts with #.';
  return SYNTAX_CURES[code] ?? 'Check the indentation, and quote a value that starts with * & ! % @ or holds ": ".';
}

/** A parsed YAML or JSON file that remembers which line each value came from. */
export class ConfigDocument {
  readonly file: string;
  readonly value: unknown;
  /** The SHA-256 of the file's bytes. */
  readonly hash: string;
  readonly #document: Document;
  readonly #lines = new LineCounter();
  readonly #source: readonly string[];

  constructor(file: string, env: NodeJS.ProcessEnv, { only, needs = () => true }: Reading = {}) {
    this.file = file;
    const bytes = readUserFile(file, 'the configuration', MAX_CONFIG_BYTES);
    this.hash = sha256(bytes);
    let text = decodeText(bytes, file).replace(REFERENCE, '$1$$\uE000$2\uE001');
    // JSON may be indented with tabs, which YAML forbids. It has none inside its strings.
    if (/^\s*\{/.test(text)) text = text.replaceAll('\t', ' ');
    this.#source = text.split('\n');
    this.#document = parseDocument(text, { lineCounter: this.#lines, prettyErrors: false, merge: true });
    const [syntax] = [...this.#document.errors, ...this.#document.warnings];
    if (syntax) {
      const { line } = this.#lines.linePos(syntax.pos[0]);
      const cure = cureFor(syntax.code, this.#source[line - 1] ?? '');
      throw new CustosError('CONFIG_INVALID', `${file}:${line}: ${syntax.message.replace(/;.*/s, '')}. ${cure}`);
    }
    const problems: Problem[] = [];
    const whole = this.#toValue(text) ?? {};
    const wanted = only ? Object.fromEntries(Object.entries(whole).filter(([key]) => only.includes(key))) : whole;
    this.value = substitute(wanted, [], env, problems);
    const unset = problems.filter(({ path }) => needs(path, whole));
    if (unset.length > 0) throw this.error(unset);
  }

  /** One line for each problem, as `file:line: field: what is wrong and the cure`. */
  error(problems: readonly Problem[]): CustosError {
    const lines = problems
      .map(({ path, message }) => {
        const { line, hint } = this.#placeOf(path);
        return { line, text: `${fieldName(path)}: ${message}${hint}` };
      })
      .sort((a, b) => a.line - b.line)
      .map(({ line, text }) => `${this.file}:${line}: ${text}`);
    return new CustosError('CONFIG_INVALID', [...new Set(lines)].join('\n'));
  }

  #toValue(text: string): unknown {
    try {
      return this.#document.toJS({ maxAliasCount: MAX_ALIASES });
    } catch (error) {
      const alias = /: (\S+)$/.exec(messageOf(error))?.[1];
      const { line } = this.#lines.linePos(Math.max(0, alias ? text.indexOf(`*${alias}`) : 0));
      throw new CustosError(
        'CONFIG_INVALID',
        `${this.file}:${line}: ${messageOf(error)}. Quote a value that starts with "*".`,
      );
    }
  }

  /** The line of the field, or of the nearest thing around it that exists, and a cause that the eye cannot find there. */
  #placeOf(path: FieldPath): { line: number; hint: string } {
    let node: unknown = this.#document.contents;
    let offset = isNode(node) ? node.range?.[0] : 0;
    for (const step of path) {
      if (isAlias(node)) node = node.resolve(this.#document);
      const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === step) : undefined;
      const found = isSeq(node) ? node.items[Number(step)] : pair?.key;
      if (!isNode(found)) break;
      offset = found.range?.[0];
      node = pair ? pair.value : found;
    }
    const lineAt = (at = 0): number => Math.max(1, this.#lines.linePos(at).line);
    const line = lineAt(offset);
    // After a key, one turns the lines that were meant as a mapping into one piece of text.
    const last = isScalar(node) && node.range ? Math.max(line, lineAt(node.range[1] - 1)) : line;
    const index = this.#source
      .slice(line - 1, last)
      .findIndex((each) => FALSE_SPACE.test(each.replace(/(^| )#.*/, '')));
    return { line, hint: index < 0 ? '' : ` ${falseSpaceIn(`Line ${line + index}`)}` };
  }
}

export function fieldName(path: FieldPath): string {
  const name = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('');
  return name.replace(/^\./, '') || 'top level';
}

/** Fills in `${NAME}` after parsing, so that a variable's text can never change the file's structure. */
function substitute(value: unknown, path: FieldPath, env: NodeJS.ProcessEnv, problems: Problem[]): unknown {
  if (typeof value === 'string') {
    return value.replace(HIDDEN_REFERENCE, (_, escaped: string, name: string) => {
      if (escaped) return `\${${name}}`;
      if (env[name] === undefined)
        problems.push({ path, message: `the environment variable ${name} is not set. Set it.` });
      return env[name] ?? `\${${name}}`;
    });
  }
  if (typeof value !== 'object' || value === null) return value;
  if (path.length > MAX_DEPTH) {
    throw new CustosError(
      'CONFIG_INVALID',
      `${fieldName(path.slice(0, 3))}: nested more than ${MAX_DEPTH} deep. Remove the alias that contains itself.`,
    );
  }
  if (Array.isArray(value)) return value.map((item, index) => substitute(item, [...path, index], env, problems));
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [key, substitute(item, [...path, key], env, problems)]),
  );
}
