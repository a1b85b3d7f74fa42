import { type CheckParseAnswer, checkParseEntities, type EntityJson } from '@cedar-policy/cedar-wasm/nodejs';
import { suggest } from '../../core/suggest.js';
import { lineAt, parseUserJson } from '../../core/text.js';
import { policyError, type Source } from '../source.js';
import { cedarError } from './diagnostics.js';
import { referencesIn } from './entities.js';
import type { CedarSchema } from './schema.js';

const MAX_SEARCHED = 2000;
const ENTITY_KEYS = ['uid', 'attrs', 'parents', 'tags'];
const OWN_TYPES = ['User', 'Role', 'Path', 'Anonymous'];

/** Reads the entities file, and refuses what would load but not mean what it says. */
export function parseEntities(source: Source, policy: Source, schema: CedarSchema | undefined): EntityJson[] {
  const given = parseUserJson(source.text, source.path);
  const form = 'Write a list of {"uid": {"type": …, "id": …}, "attrs": {…}, "parents": […]}.';
  if (!Array.isArray(given)) throw policyError(source.path, 1, `this is not a list of entities. ${form}`);
  const unsafe = /[:[,]\s*-?(\d{16,})\s*[,}\]]/g;
  for (const match of source.text.replace(/"(?:[^"\\]|\\.)*"/g, '""').matchAll(unsafe)) {
    if (Number.isSafeInteger(Number(match[1]))) continue;
    throw policyError(
      source.path,
      undefined,
      `the number ${match[1]} is too large to be read exactly. Put it in quotes.`,
    );
  }
  const entities = given.map((entity, index): EntityJson => {
    if (typeof entity?.uid !== 'object' || !entity.uid)
      throw policyError(source.path, undefined, `entity ${index + 1} has no uid. ${form}`);
    const unknown = Object.keys(entity).find((key) => !ENTITY_KEYS.includes(key));
    if (unknown)
      throw policyError(
        source.path,
        undefined,
        `entity ${index + 1} has the unknown key "${unknown}". ${suggest(unknown, ENTITY_KEYS)}`,
      );
    return { attrs: {}, parents: [], ...entity };
  });
  for (const type of new Set(referencesIn(entities).map((uid) => uid.type))) {
    const meant = OWN_TYPES.find((own) => own !== type && own.toLowerCase() === type.toLowerCase());
    if (!meant || new RegExp(`\\b${type}::|\\bis\\s+${type}\\b`).test(policy.text)) continue;
    throw policyError(
      source.path,
      lineAt(source.text, source.text.indexOf(`"${type}"`)),
      `no policy names the type "${type}", and Custos's own is "${meant}". Write that.`,
    );
  }
  const check = (some: EntityJson[]): CheckParseAnswer =>
    checkParseEntities({ entities: some, schema: schema?.definition ?? null });
  const checked = check(entities);
  if (checked.type === 'success') return entities;
  // Cedar's offsets here are into some value, not into the file.
  const errors = checked.errors.map((error) => ({ ...error, sourceLocations: [] }));
  const index = entities.slice(0, MAX_SEARCHED).findIndex((entity) => check([entity]).type === 'failure');
  throw cedarError(source, errors, index < 0 ? 'Correct that entity.' : `Correct entity ${index + 1} of the list.`);
}
