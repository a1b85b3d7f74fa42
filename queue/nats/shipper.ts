import { join } from 'node:path';
import { readUserFile } from '../../core/text.js';
import type { Signer } from '../../recorder/keys.js';
import { MAX_CHECKPOINT_BYTES } from '../../recorder/verify/checkpoint.js';
import { readRotations } from '../../recorder/verify/lineage.js';
import { CHECKPOINT_FILE } from '../../recorder/verify/log.js';
import { listSegments, type Position, readSegment } from '../../recorder/verify/segments.js';
import type { Link } from './link.js';
import { type Label, PARCEL_BYTES, type Papers, type Receipt, wrap } from './parcel.js';

/** While the console lacks something, it is told this often where the log stands, and asks for what it has missed. */
export const REMIND_MS = 5000;

const POLICY_MARK = Buffer.from('"type":"policy.loaded"');

export interface Shipment {
  readonly link: Link;
  readonly folder: string;
  readonly log: string;
  readonly papers: Papers;
  readonly sender: string;
  readonly signer: Signer;
  /** A policy version, packed. */
  readonly policyOf?: ((hash: string) => Buffer) | undefined;
}

interface Place extends Position {
  readonly seq: number;
}

/** Sends one log to the console. The log is its queue, and the console's receipt says where to go on. */
export class Shipper {
  /** The last word from the console. */
  receipt: Receipt;
  readonly #shipment: Shipment;
  /** The next record to send. */
  #next = 0;
  #place: Place | undefined;
  #checkpointSent = '';
  #lastSent = Number.NEGATIVE_INFINITY;
  #rewinds = 0;
  #isRefused = false;

  constructor(shipment: Shipment) {
    this.#shipment = shipment;
    this.receipt = { origin: shipment.papers.key.split('+')[0] as string, size: 0, signed: 0, resend: 0 };
  }

  get key(): string {
    return this.#shipment.papers.key;
  }

  /** Whether the console has all that has been read here. */
  get isConfirmed(): boolean {
    const { size, signed, local } = this.receipt;
    return local === true || (size >= this.#next && signed >= sizeOf(this.#checkpointSent));
  }

  heed(receipt: Receipt): void {
    if (receipt.origin !== this.receipt.origin) return;
    const isAsked = receipt.resend !== this.receipt.resend;
    this.receipt = receipt;
    if (isAsked || this.#isRefused || receipt.size > this.#next) this.#rewind();
    this.#isRefused = false;
  }

  /** Until the next receipt, it only asks from time to time. */
  refused(): void {
    this.#isRefused = true;
    this.#rewind();
  }

  /** Goes on from what the console has confirmed. */
  #rewind(): void {
    this.#next = this.receipt.size;
    this.#checkpointSent = '';
    this.#rewinds += 1;
  }

  /**
   * Sends what is new, up to the checkpoint. Records beyond it could still be lost to a power cut, and written
   * differently, so they go only with `unsigned`, once their writer has gone. Calls must not overlap.
   */
  async send(signal: AbortSignal, unsigned = false): Promise<void> {
    const { folder } = this.#shipment;
    if (this.receipt.local) return;
    const checkpoint = readUserFile(join(folder, CHECKPOINT_FILE), 'the checkpoint', MAX_CHECKPOINT_BYTES).toString();
    const [signed, rewinds] = [sizeOf(checkpoint), this.#rewinds];
    const post = async (segment: number, lines: readonly Buffer[]): Promise<boolean> => {
      if (signal.aborted || rewinds !== this.#rewinds) return false;
      const [first, end] = [this.#next, this.#next + lines.length];
      const isDue = end >= signed && (lines.length === 0 || checkpoint !== this.#checkpointSent);
      await this.#publish({ segment, first, checkpoint: isDue ? checkpoint : undefined }, lines);
      if (rewinds !== this.#rewinds) return false;
      this.#next = end;
      if (isDue) this.#checkpointSent = checkpoint;
      return true;
    };
    const isTimeToAsk = (): boolean => performance.now() - this.#lastSent >= REMIND_MS;
    if (this.#isRefused) return void (isTimeToAsk() && (await post(0, [])));
    try {
      for (const end of unsigned ? [signed, Number.POSITIVE_INFINITY] : [signed]) {
        for await (const { lines, after } of this.#runs(end)) {
          await this.#sendPolicies(lines);
          if (!(await post(after.segment, lines))) return;
          this.#place = after;
        }
      }
    } catch (error) {
      // The console may not need what cannot be read here, and says so in its receipt.
      if (isTimeToAsk()) await post(0, []);
      throw error;
    }
    if ((!this.isConfirmed && isTimeToAsk()) || (checkpoint !== this.#checkpointSent && this.#next >= signed))
      await post(0, []);
  }

  /** The versions that these records load, so that the console can show what each decision was made by. */
  async #sendPolicies(lines: readonly Buffer[]): Promise<void> {
    const { link, policyOf } = this.#shipment;
    for (const line of policyOf ? lines.filter((each) => each.includes(POLICY_MARK)) : []) {
      let packed: Buffer = Buffer.alloc(0);
      try {
        packed = policyOf?.(JSON.parse(line.toString()).policy) ?? packed;
      } catch (error) {
        link.complain('a policy is not sent to the console', error);
      }
      for (let offset = 0; offset < packed.length; offset += PARCEL_BYTES) {
        const piece = packed.subarray(offset, offset + PARCEL_BYTES);
        await this.#publish({ segment: 0, first: 0, policy: { offset, size: packed.length } }, [piece]);
      }
    }
  }

  async #publish(
    run: Pick<Label, 'segment' | 'first' | 'checkpoint' | 'policy'>,
    lines: readonly Buffer[],
  ): Promise<void> {
    const { link, folder, log, papers, sender, signer } = this.#shipment;
    const rotations = readRotations(folder).map(({ note }) => note);
    const parcel = await wrap({ log, papers, rotations, sender, round: this.receipt.resend, ...run }, lines, signer);
    await link.require().js.publish(link.names.log(log), parcel);
    this.#lastSent = performance.now();
  }

  /** The records from the next one up to `end`, a parcel at a time. A parcel never spans two segments. */
  async *#runs(end: number): AsyncGenerator<{ lines: Buffer[]; after: Place }> {
    const { folder, log } = this.#shipment;
    const first = this.#next;
    if (first >= end) return;
    const segments = listSegments(folder);
    const opening = segments.findLast((segment) => segment <= first);
    if (opening === undefined && segments.length > 0) throw this.#gone(first);
    const known = this.#place?.segment === opening && (this.#place?.seq ?? end) <= first ? this.#place : undefined;
    let place: Place = known ?? { segment: opening ?? 0, offset: 0, seq: opening ?? 0 };
    for (const segment of segments.filter((each) => each >= place.segment)) {
      if (place.seq >= end) return;
      if (segment > place.segment && segment !== place.seq) throw this.#gone(Math.max(first, place.seq));
      if (segment > place.segment) place = { segment, offset: 0, seq: segment };
      let [lines, bytes] = [[] as Buffer[], 0];
      reading: for await (const batch of readSegment(folder, place)) {
        for (const line of batch) {
          if (line.torn || place.seq >= end) break reading;
          // A worker reads other users' folders as root, and must not be made to send just any file.
          if (!line.bytes.includes(`"id":"${log}-${place.seq}"`))
            throw new Error(`${line.file}: record ${place.seq} is not in its place. Run "custos verify"`);
          place = { segment, offset: line.offset + line.length + 1, seq: place.seq + 1 };
          if (place.seq <= first) continue;
          lines.push(line.bytes);
          bytes += line.length + 1;
          if (bytes < PARCEL_BYTES) continue;
          yield { lines, after: place };
          [lines, bytes] = [[], 0];
        }
      }
      if (lines.length > 0) yield { lines, after: place };
      else this.#place = place;
    }
  }

  #gone(seq: number): Error {
    return new Error(
      `the console lacks record ${seq}, which is no longer here. Restore the console's copy from a backup`,
    );
  }
}

function sizeOf(checkpoint: string): number {
  return Number(checkpoint.split('\n')[1]) || 0;
}
