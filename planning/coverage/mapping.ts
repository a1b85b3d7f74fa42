import { ELEMENTS, type Element } from './weights.js';

/** Which of a source's fields fill each element. */
export interface Mapping extends Partial<Record<Element, readonly string[]>> {
  /** The names of a CSV's columns, where it has no header. */
  readonly columns?: readonly string[] | undefined;
  /** Texts that stand for no value. */
  readonly empty?: readonly string[] | undefined;
  /** Only rows with these values are events. */
  readonly where?: Readonly<Record<string, string>> | undefined;
  /** How to fill an element, where that is known. */
  readonly cures?: Partial<Record<Element, string>>;
}

export const DEFAULT_EMPTY: readonly string[] = ['-', '?', 'null', 'n/a', 'nan'];

/** Every field that a mapping reads, once. */
export function fieldsOf(mapping: Mapping): string[] {
  return [...new Set([...ELEMENTS.flatMap((element) => mapping[element] ?? []), ...Object.keys(mapping.where ?? {})])];
}

/** One row of a source, as a way to ask for its fields. */
export type Row = (field: string) => unknown;

/** A JSON object's field by its dotted path. Some sources keep the dots in the key, as in `{"user.name": …}`. */
export function fieldAt(value: unknown, path: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined;
  if (Object.hasOwn(value, path)) return Reflect.get(value, path);
  for (let dot = path.indexOf('.'); dot >= 0; dot = path.indexOf('.', dot + 1)) {
    const key = path.slice(0, dot);
    const found = Object.hasOwn(value, key) ? fieldAt(Reflect.get(value, key), path.slice(dot + 1)) : undefined;
    if (found !== undefined) return found;
  }
  return undefined;
}
