import {
  type CedarValueJson,
  checkParseSchema,
  type Schema,
  schemaToJson,
  type TypeAndId,
} from '@cedar-policy/cedar-wasm/nodejs';
import { parseUserJson } from '../../core/text.js';
import type { Source } from '../source.js';
import { cedarError } from './diagnostics.js';
import type { CedarRecord } from './values.js';

interface Shape {
  readonly type: string;
  readonly name?: string;
  readonly attributes?: Record<string, Shape>;
  readonly element?: Shape;
}

interface Namespace {
  readonly commonTypes?: Record<string, Shape>;
  readonly entityTypes: Record<string, { memberOfTypes?: string[]; shape?: Shape }>;
  readonly actions: Record<string, { appliesTo?: { context?: Shape } }>;
}

const NO_ATTRIBUTES: Shape = { type: 'Record', attributes: {} };

/**
 * A Cedar schema refuses any attribute that it does not declare, and no one can declare every claim
 * of every token. So a request is cut down to what the schema declares before Cedar sees it.
 */
export class CedarSchema {
  readonly definition: Schema;
  readonly #namespaces: Record<string, Namespace | undefined>;

  constructor(source: Source) {
    const isJson = source.text.trimStart().startsWith('{');
    this.definition = isJson ? (parseUserJson(source.text, source.path) as Schema) : source.text;
    const cure = 'Correct the schema.';
    const checked = checkParseSchema(this.definition);
    if (checked.type === 'failure') throw cedarError(source, checked.errors, cure);
    const converted = schemaToJson(this.definition);
    if (converted.type === 'failure') throw cedarError(source, converted.errors, cure);
    this.#namespaces = converted.json as Record<string, Namespace>;
  }

  declaredContext(action: TypeAndId, context: CedarRecord): CedarRecord {
    const [namespace] = splitName(action.type);
    const shape = this.#namespaces[namespace]?.actions[action.id]?.appliesTo?.context;
    return this.#project(context, shape ?? NO_ATTRIBUTES, namespace) as CedarRecord;
  }

  declaredAttributes(type: string, attributes: CedarRecord): CedarRecord {
    const [namespace, name] = splitName(type);
    const shape = this.#namespaces[namespace]?.entityTypes[name]?.shape;
    return this.#project(attributes, shape ?? NO_ATTRIBUTES, namespace) as CedarRecord;
  }

  get hasPlainActions(): boolean {
    return Object.keys(this.#namespaces['']?.actions ?? {}).length > 0;
  }

  get usersHaveRoles(): boolean {
    return this.#namespaces['']?.entityTypes.User?.memberOfTypes?.includes('Role') ?? false;
  }

  #project(value: CedarValueJson, shape: Shape, namespace: string): CedarValueJson {
    const [named, name] = splitName(shape.type === 'EntityOrCommon' ? (shape.name as string) : shape.type);
    for (const home of named ? [named] : [namespace, '']) {
      const common = this.#namespaces[home]?.commonTypes?.[name];
      if (common) return this.#project(value, common, home);
    }
    const { element, attributes } = shape;
    if (Array.isArray(value)) return element ? value.map((item) => this.#project(item, element, namespace)) : value;
    if (!attributes || typeof value !== 'object' || value === null) return value;
    const declared = Object.entries(value as CedarRecord).filter(([key]) => Object.hasOwn(attributes, key));
    return Object.fromEntries(
      declared.map(([key, item]) => [key, this.#project(item, attributes[key] as Shape, namespace)]),
    );
  }
}

function splitName(qualified: string): [namespace: string, name: string] {
  const at = qualified.lastIndexOf('::');
  return at < 0 ? ['', qualified] : [qualified.slice(0, at), qualified.slice(at + 2)];
}
