import { closeSync, fsyncSync, lstatSync, openSync, readdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { monotonic } from '../../core/clock.js';
import { roleOf } from '../../core/config/writers.js';
import { unlessMissing } from '../../core/errors.js';
import { readUserFile } from '../../core/text.js';
import { readNotice } from '../../queue/nats/board.js';
import { pause } from '../../queue/nats/link.js';
import { PAPERS_FILE, papersSchema, receiptSchema } from '../../queue/nats/parcel.js';
import type { Replica } from '../../queue/nats/replica.js';
import { Shipper } from '../../queue/nats/shipper.js';
import { stateOf } from '../../recorder/follow.js';
import { listWriters, logFolder } from '../../recorder/read.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';

/** A live gateway signs within a second, so a log that has not changed for this long has no more to sign. */
export const LEFT_MS = 3000;
const LOOK_MS = 1000;
const MAX_PAPERS_BYTES = 16 * 1024;

interface Watched {
  state: string;
  since: number;
  shipper?: Shipper | undefined;
  isDone: boolean;
}

/** The gateways' logs in this data folder, and in those under `replicas/`, where a pod's outlives the pod. */
function gatewayLogs(dataDir: string): [log: string, folder: string][] {
  const root = realpathSync(dataDir);
  const pods = unlessMissing(() => readdirSync(join(root, 'replicas'))) ?? [];
  return [root, ...pods.map((pod) => join(root, 'replicas', pod))].flatMap((each) => {
    try {
      return listWriters(each).flatMap((log): [string, string][] =>
        roleOf(log) === 'gateway' ? [[log, logFolder(each, log)]] : [],
      );
    } catch {
      return [];
    }
  });
}

/** Another user wrote it, and could have left a link or a pipe for root to open. */
function requirePlain(folder: string): void {
  const isPlain = readdirSync(folder, { withFileTypes: true }).every((entry) => entry.isFile());
  if (!isPlain || realpathSync(folder) !== folder)
    throw new Error('it holds a link, or something else that is no file');
}

/** The console must not get records that a power cut could still take from this disk. */
function flushEnd(folder: string): void {
  const last = join(folder, segmentName(listSegments(folder).at(-1) ?? 0));
  if (!lstatSync(last, { throwIfNoEntry: false })?.isFile()) return;
  const fd = openSync(last, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** Sends on what gateways on this node have left unsent. It takes no lock: should one be alive, the console keeps each record once. */
export function sendLeftLogs({ link, claim: { dataDir, writer, signer } }: Replica): void {
  let watched = new Map<string, Watched>();
  const sendOn = async (log: string, folder: string, each: Watched, signal: AbortSignal): Promise<void> => {
    requirePlain(folder);
    const papers = papersSchema.parse(
      JSON.parse(readUserFile(join(folder, PAPERS_FILE), 'its papers', MAX_PAPERS_BYTES).toString()),
    );
    if (each.shipper?.key !== papers.key)
      each.shipper = new Shipper({ link, folder, log, papers, sender: writer, signer });
    const receipt = await readNotice(link, link.names.notice('receipt', log), receiptSchema);
    if (receipt) each.shipper.heed(receipt);
    flushEnd(folder);
    await each.shipper.send(signal, true);
    each.isDone = !signal.aborted && each.shipper.isConfirmed;
  };
  link.keep("gateways' logs are not being sent on", async ({ signal }) => {
    for (; !signal.aborted; await pause(LOOK_MS, signal)) {
      const found = new Map<string, Watched>();
      for (const [log, folder] of gatewayLogs(dataDir)) {
        try {
          if (!lstatSync(join(folder, PAPERS_FILE), { throwIfNoEntry: false })) continue;
          const [state, each] = [stateOf(folder), watched.get(folder) ?? { state: '', since: 0, isDone: false }];
          found.set(folder, each);
          if (state !== each.state) Object.assign(each, { state, since: monotonic(), isDone: false });
          if (!each.isDone && monotonic() - each.since >= LEFT_MS) await sendOn(log, folder, each, signal);
        } catch (error) {
          if (!signal.aborted) link.complain(`${folder} is not sent on`, error);
        }
      }
      watched = found;
    }
  });
}
