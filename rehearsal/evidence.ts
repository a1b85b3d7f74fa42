import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import type { Places } from '../core/config/load.js';
import type { IncidentSummary } from '../recorder/incidents.js';
import { diskVault } from '../vault/disk.js';
import { readIdentity } from '../vault/keys.js';
import { type Bytes, unseal } from '../vault/seal.js';

/** An incident's evidence, opened with the vault's private key as an investigator would. */
export class Evidence {
  readonly #places: Places;
  readonly #incident: IncidentSummary;

  constructor(places: Places, incident: IncidentSummary) {
    this.#places = places;
    this.#incident = incident;
  }

  /** The first memory image that holds the text. */
  async memoryHolding(secret: string): Promise<string | undefined> {
    for (const { name } of this.#incident.artifacts.filter(({ name }) => /^(core\.|checkpoint)/.test(name))) {
      let tail = Buffer.alloc(0);
      for await (const chunk of this.#open(name)) {
        const stretch = Buffer.concat([tail, chunk]);
        if (stretch.includes(secret)) return name;
        tail = stretch.subarray(-secret.length);
      }
    }
    return undefined;
  }

  /** Undefined if the incident has no such artifact. */
  async json<T>(name: string): Promise<T | undefined> {
    const kept = this.#incident.artifacts.some((artifact) => artifact.name === name);
    return kept ? JSON.parse(await text(Readable.from(this.#open(name)))) : undefined;
  }

  /** Why CRIU was passed over, if it was. */
  async criuNote(): Promise<string | undefined> {
    return (await this.json<{ notes: string[] }>('manifest.json'))?.notes.find((note) => note.startsWith('CRIU'));
  }

  #open(name: string): Bytes {
    return unseal(diskVault(this.#places.dataDir).get(this.#incident.id, name), readIdentity(this.#places.keysDir));
  }
}
