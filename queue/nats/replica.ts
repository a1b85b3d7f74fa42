import { join } from 'node:path';
import { z } from 'zod';
import { now, within } from '../../core/clock.js';
import type { NatsConfig } from '../../core/config/nats.js';
import { writeDurably } from '../../core/durable.js';
import { takingTurns } from '../../core/turns.js';
import { type Credential, signEnrolment } from '../../recorder/enrolment.js';
import { readVerifierKey, signCheckpoint, signNote } from '../../recorder/keys.js';
import type { Claim } from '../../recorder/open.js';
import { CONSOLE, relayedOrderPath } from '../../recorder/orders.js';
import { followRotations, openRotation } from '../../recorder/verify/lineage.js';
import { Tree } from '../../recorder/verify/merkle.js';
import { formatVerifierKey } from '../../recorder/verify/note.js';
import { followBoard, listen, unpack } from './board.js';
import { takeKeys } from './joining.js';
import { Link, pause } from './link.js';
import { fleetFolder, recall, remember } from './memory.js';
import type { Backlog } from './metrics.js';
import { leaveText, orderSchema, PAPERS_FILE, receiptSchema, refusalSchema } from './parcel.js';
import { type Shipment, Shipper } from './shipper.js';

const LOOK_MS = 250;
/** How long a process that is stopping waits to hand over the end of its log. */
export const LAST_SEND_MS = 3000;
const MAX_MARKS = 1000;

const rememberedSchema = z.object({ receipt: receiptSchema, since: z.number().optional() });

/** What a gateway and a worker both do in a fleet: send their log to the console, and take its orders. */
export class Replica {
  readonly link: Link;
  readonly claim: Claim;
  readonly #shipper: Shipper;
  readonly #memory: string;
  readonly #inTurn = takingTurns();
  /** When the log was first seen to have each size, for as long as the console lacks it. */
  #marks: { size: number; at: number }[] = [];
  #size: () => number = () => 0;
  #timer: NodeJS.Timeout | undefined;

  /** Reads and writes all that may need root. Call it before the vault's key is read. */
  static async prepare(
    config: NatsConfig,
    claim: Claim,
    credential: Credential | undefined,
    policyOf?: Shipment['policyOf'],
  ): Promise<Replica> {
    const { writer, signer, folder, keysDir, logger } = claim;
    const link = new Link(config, writer, logger);
    if (credential) await takeKeys(keysDir, credential);
    const papers = {
      key: formatVerifierKey(signer.verifier),
      leave: signNote(leaveText(writer), signer),
      empty: signCheckpoint(signer, new Tree()),
      enrolment: credential ? signEnrolment(writer, signer, credential.signer) : undefined,
    };
    remember(join(folder, PAPERS_FILE), papers);
    return new Replica(
      link,
      claim,
      new Shipper({ link, folder, log: writer, papers, sender: writer, signer, policyOf }),
    );
  }

  private constructor(link: Link, claim: Claim, shipper: Shipper) {
    this.link = link;
    this.claim = claim;
    this.#shipper = shipper;
    this.#memory = join(fleetFolder(claim.dataDir, claim.writer), 'receipt.json');
  }

  /** The records that the console has not confirmed. */
  get backlog(): Backlog {
    const { size, local } = this.#shipper.receipt;
    const count = local ? 0 : Math.max(0, this.#size() - size);
    return { count, since: count > 0 ? this.#marks.find((mark) => mark.size > size)?.at : undefined };
  }

  start(log: { readonly size: number }): void {
    const [{ link }, shipper] = [this, this.#shipper];
    const { writer, signer, logger } = this.claim;
    const known = recall(this.#memory, rememberedSchema);
    if (known) shipper.heed({ ...known.receipt, local: undefined });
    this.#size = () => log.size;
    this.#marks = [{ size: log.size, at: known?.since ?? now() }];
    this.#timer = setInterval(() => this.#mark(), 1000).unref();
    void followBoard(link, link.names.notice('receipt', writer), receiptSchema, ({ value }) => {
      shipper.heed(value);
      if (shipper.receipt.size > log.size)
        logger.error(
          `the console has ${value.size} records of this log, and only ${log.size} are here: it was rolled back, or a clone of this replica has its name and key`,
        );
    });
    void followBoard(link, link.names.notice('order', writer), orderSchema, ({ value }) => {
      this.#inTurn(() => this.#takeOrder(value)).catch((error) => link.complain("the console's order is lost", error));
    });
    link.keep('refusals cannot be heard', (wire) =>
      listen(wire, link.names.refusal(writer), (subject, data) => {
        const refusal = unpack(subject, data, refusalSchema)?.value;
        if (refusal?.key !== formatVerifierKey(signer.verifier)) return;
        link.complain('the console refuses this log, which is kept here meanwhile', refusal.reason);
        shipper.refused();
      }),
    );
    link.keep('the log is not reaching the console', async ({ signal }) => {
      for (; !signal.aborted; await pause(LOOK_MS, signal)) await this.#inTurn(() => shipper.send(signal));
    });
  }

  /** Call it once the log is closed. What cannot be sent in time goes at the next start, or with the node's worker. */
  async close(): Promise<void> {
    clearInterval(this.#timer);
    const limit = AbortSignal.timeout(LAST_SEND_MS);
    if (this.#timer && this.link.wire)
      await within(
        LAST_SEND_MS,
        this.#inTurn(() => this.#shipper.send(limit)).catch(() => {}),
      );
    await this.link.close();
    if (this.#timer) this.#mark();
  }

  #mark(): void {
    const { receipt } = this.#shipper;
    const [size, before] = [this.#size(), this.#marks.length];
    const marks = this.#marks.filter((mark) => mark.size > receipt.size);
    const hasMoved = marks.length < before;
    if (size > (marks.at(-1)?.size ?? receipt.size)) marks.push({ size, at: now() });
    this.#marks = marks.length > MAX_MARKS ? marks.filter((_, index) => index % 2 === 0) : marks;
    if (hasMoved || (before === 0 && marks.length > 0)) remember(this.#memory, { receipt, since: marks[0]?.at });
  }

  /** The log's upkeep checks the order's signature, as it does where the console shares the folder. */
  async #takeOrder({ note, rotations }: z.output<typeof orderSchema>): Promise<void> {
    const { folder, keysDir } = this.claim;
    if (this.#shipper.receipt.local) return;
    const known = readVerifierKey(keysDir, CONSOLE);
    const [key = known] = followRotations(
      rotations.flatMap((each) => openRotation(() => each)),
      [known],
    ).current;
    if (key !== known) await writeDurably(join(keysDir, `${CONSOLE}.vkey`), `${formatVerifierKey(key)}\n`, 0o644);
    await writeDurably(relayedOrderPath(folder), note, 0o644);
  }
}
