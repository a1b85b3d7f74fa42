import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Agent } from 'undici';
import type { WitnessConfig } from '../../core/config/custody.js';
import { writeDurably } from '../../core/durable.js';
import { messageOf } from '../../core/errors.js';
import { readUserFile } from '../../core/text.js';
import { readGivenKey } from '../../recorder/keys.js';
import { LogTree } from '../../recorder/log-tree.js';
import { CONSOLE } from '../../recorder/orders.js';
import { logFolder } from '../../recorder/read.js';
import { LOG_FILE_MODE } from '../../recorder/segment-writer.js';
import { type Checkpoint, MAX_CHECKPOINT_BYTES } from '../../recorder/verify/checkpoint.js';
import { COSIGNATURE_V1, cosignedAt } from '../../recorder/verify/cosignature.js';
import { readCheckpoint } from '../../recorder/verify/log.js';
import type { VerifierKey } from '../../recorder/verify/note.js';
import type { Custody } from '../custody.js';
import { raiseAlarm } from './witness.js';

const TIMEOUT_MS = 5000;
const MAX_REPLY_BYTES = 16 * 1024;

/** An outside C2SP witness. */
export interface Cosigner {
  readonly url: URL;
  readonly key: VerifierKey;
}

export function readCosigners(witnesses: readonly WitnessConfig[]): Cosigner[] {
  return witnesses.map(({ url, key }, index) => ({
    url,
    key: readGivenKey(key, `witnesses[${index}].key`, COSIGNATURE_V1),
  }));
}

export function cosignedPath(folder: string, key: VerifierKey): string {
  return join(folder, `cosigned-${key.id.toString('hex')}`);
}

/** The latest of the console's checkpoints that a witness has cosigned, unchecked. */
export function readCosigned(folder: string, key: VerifierKey): string | undefined {
  const path = cosignedPath(folder, key);
  return existsSync(path) ? readUserFile(path, 'the cosigned checkpoint', MAX_CHECKPOINT_BYTES).toString() : undefined;
}

/** Has outside witnesses cosign the console's checkpoint, which is one root over all the logs. */
export class Cosigners {
  /** Those whose last try failed, by name. */
  readonly failing = new Set<string>();
  readonly all: readonly Cosigner[];
  readonly #custody: Custody;
  readonly #folder: string;
  readonly #agent = new Agent({ connect: { timeout: TIMEOUT_MS }, maxResponseSize: MAX_REPLY_BYTES });

  constructor(custody: Custody, all: readonly Cosigner[]) {
    this.all = all;
    this.#custody = custody;
    this.#folder = logFolder(custody.config.dataDir, CONSOLE);
  }

  async submit(): Promise<void> {
    if (this.all.length === 0) return;
    const checkpoint = readCheckpoint(this.#folder, [this.#custody.signer.verifier]);
    if ('kind' in checkpoint) throw new Error(checkpoint.message);
    const each = async (cosigner: Cosigner): Promise<void> => {
      const { name } = cosigner.key;
      try {
        await this.#submitTo(cosigner, checkpoint);
        this.failing.delete(name);
      } catch (error) {
        if (!this.failing.has(name))
          this.#custody.logger.warn(`the witness ${name} has not cosigned: ${messageOf(error)}`);
        this.failing.add(name);
      }
    };
    await Promise.all(this.all.map(each));
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  async #submitTo({ url, key }: Cosigner, checkpoint: Checkpoint): Promise<void> {
    let old = Number(readCosigned(this.#folder, key)?.split('\n')[1]) || 0;
    if (old === checkpoint.size) return;
    let reply = await this.#post(url, old < checkpoint.size ? old : 0, checkpoint);
    if (reply.knows !== undefined && reply.knows <= checkpoint.size) {
      old = reply.knows;
      reply = await this.#post(url, old, checkpoint);
    }
    const alarm = (kind: 'fork' | 'rollback', what: string): Promise<void> =>
      raiseAlarm(this.#custody, CONSOLE, { kind, message: `the witness ${key.name} ${what}` });
    if ((reply.knows ?? 0) > checkpoint.size)
      await alarm('rollback', `has seen ${reply.knows} of the console's records, and there are ${checkpoint.size}`);
    else if (reply.status === 422 || (reply.status === 409 && reply.knows === undefined))
      await alarm('fork', `has seen another history of the console's first ${old} records`);
    if (reply.status !== 200) throw new Error(`it answered ${reply.status}`);
    const cosigned = reply.text.split(/(?<=\n)/).map((line) => checkpoint.note + line);
    const good = cosigned.find((note) => note.endsWith('\n') && cosignedAt(note, key) !== undefined);
    if (!good) throw new Error('its answer holds no cosignature by its key');
    await writeDurably(cosignedPath(this.#folder, key), good, LOG_FILE_MODE);
  }

  /** C2SP's add-checkpoint. `knows` is the size that the witness has, where that is not `old`. */
  async #post(
    url: URL,
    old: number,
    { size, note }: Checkpoint,
  ): Promise<{ status: number; text: string; knows: number | undefined }> {
    const proof = await new LogTree(this.#folder).consistency(old, size);
    const response = await this.#agent.request({
      origin: url.origin,
      path: `${url.pathname.replace(/\/(add-checkpoint)?$/, '')}/add-checkpoint`,
      method: 'POST',
      body: [`old ${old}`, ...proof.map((hash) => hash.toString('base64')), '', note].join('\n'),
      signal: AbortSignal.timeout(TIMEOUT_MS),
    });
    const [status, text] = [response.statusCode, await response.body.text()];
    const isSize = status === 409 && String(response.headers['content-type']).startsWith('text/x.tlog.size');
    return { status, text, knows: isSize && /^\d{1,15}\n$/.test(text) ? Number(text) : undefined };
  }
}
