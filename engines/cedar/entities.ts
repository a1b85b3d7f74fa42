import type { EntityJson, EntityUidJson, TypeAndId } from '@cedar-policy/cedar-wasm/nodejs';

export function uidOf(uid: EntityUidJson): TypeAndId {
  return '__entity' in uid ? uid.__entity : uid;
}

const keyOf = ({ type, id }: TypeAndId): string => `${type}\0${id}`;

/** Every entity that a piece of Cedar JSON names. */
export function referencesIn(value: unknown, found: TypeAndId[] = []): TypeAndId[] {
  if (typeof value !== 'object' || value === null) return found;
  const { type, id } = value as Partial<TypeAndId>;
  if (typeof type === 'string' && typeof id === 'string') found.push({ type, id });
  for (const item of Object.values(value)) referencesIn(item, found);
  return found;
}

/**
 * The entities file. Cedar parses its entities anew for each request, so it is given only those that
 * the request can reach: a policy can read no entity that neither it, the request nor a reached one names.
 */
export class EntityStore {
  readonly #stored = new Map<string, { entity: EntityJson; references: TypeAndId[] }>();

  constructor(entities: readonly EntityJson[]) {
    for (const entity of entities)
      this.#stored.set(keyOf(uidOf(entity.uid)), { entity, references: referencesIn(entity) });
  }

  /** `fromRequest` adds parents and attributes to stored entities; on a conflict the file wins. */
  reachable(roots: () => TypeAndId[], fromRequest: readonly EntityJson[]): EntityJson[] {
    if (this.#stored.size === 0 && fromRequest.length < 2) return [...fromRequest];
    const reached = new Map<string, EntityJson>();
    const pending = referencesIn(fromRequest, roots());
    for (let uid = pending.pop(); uid; uid = pending.pop()) {
      const stored = this.#stored.get(keyOf(uid));
      if (!stored || reached.has(keyOf(uid))) continue;
      reached.set(keyOf(uid), stored.entity);
      for (const reference of stored.references) pending.push(reference);
    }
    for (const entity of fromRequest) {
      const key = keyOf(uidOf(entity.uid));
      const known = reached.get(key) ?? { ...entity, parents: [] };
      reached.set(key, {
        ...known,
        attrs: { ...entity.attrs, ...known.attrs },
        parents: [...known.parents, ...entity.parents],
      });
    }
    return [...reached.values()];
  }
}
