import { LRUCache } from 'lru-cache';
import { wildcard } from '../../core/wildcard.js';
import type { Answer, Question, Subject } from '../engine.js';
import type { Reads } from './reads.js';

export const MAX_KNOWN_ANSWERS = 50_000;
export const MAX_KNOWN_ANSWER_BYTES = 8 * 1024 * 1024;

const SCALARS = ['host', 'ip', 'risk', 'device'] as const;

/**
 * Remembers Cedar's answers. Cedar has no clock and no state, so its answer cannot differ between two requests
 * that the policies cannot tell apart. A key holds all that they can: the caller with every claim, the method,
 * the context that they read, and the path or, where they only test it, the outcome of each test.
 */
export class KnownAnswers {
  readonly #answers = new LRUCache<string, Answer>({ max: MAX_KNOWN_ANSWERS, maxSize: MAX_KNOWN_ANSWER_BYTES });
  /** A subject never changes, and lasts as long as its token is remembered. */
  readonly #subjects = new WeakMap<Subject, number>();
  readonly #scalars: readonly (typeof SCALARS)[number][];
  readonly #pathTests: readonly ((path: string) => boolean)[] | undefined;
  #lastSubject = 0;

  constructor({ contextKeys, pathTests }: Reads) {
    this.#scalars = SCALARS.filter((name) => contextKeys?.includes(name) ?? true);
    this.#pathTests = pathTests?.map(({ text, like }) => (like ? wildcard(text) : (path) => path === text));
  }

  /** An error may quote the request, and is never kept. */
  answer(question: Question, decide: (question: Question) => Answer): Answer {
    if (question.evaluation || !question.path.isWellFormed()) return decide(question);
    const key = this.#keyOf(question);
    const known = this.#answers.get(key);
    if (known) return known;
    const answer = decide(question);
    if (answer.error === undefined) this.#answers.set(key, answer, { size: key.length });
    return answer;
  }

  clear(): void {
    this.#answers.clear();
  }

  #keyOf(question: Question): string {
    const { principal, method, path } = question;
    if (principal && !this.#subjects.has(principal)) this.#subjects.set(principal, ++this.#lastSubject);
    let told = this.#pathTests ? '' : path;
    for (const [index, passes] of this.#pathTests?.entries() ?? []) if (passes(path)) told += `${index} `;
    const parts: unknown[] = [principal && this.#subjects.get(principal), method, told];
    for (const name of this.#scalars) parts.push(question[name]);
    return JSON.stringify(parts);
  }
}
