import { constants } from 'node:fs';
import { open, readdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { z } from 'zod';
import { monotonic } from '../../core/clock.js';
import { roleOf } from '../../core/config/writers.js';
import { readUserFile } from '../../core/text.js';
import { readNotice } from '../../queue/nats/board.js';
import { pause } from '../../queue/nats/link.js';
import { fleetFolder, recall, remember } from '../../queue/nats/memory.js';
import { givesLeave, PAPERS_FILE, papersSchema, receiptSchema } from '../../queue/nats/parcel.js';
import type { Replica } from '../../queue/nats/replica.js';
import { Shipper } from '../../queue/nats/shipper.js';
import { stateOf } from '../../recorder/follow.js';
import { logFolder } from '../../recorder/read.js';
import { parseVerifierKey } from '../../recorder/verify/note.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';

/** A live gateway signs within a second, so a log that has not changed for this long has no more to sign. */
export const LEFT_MS = 3000;
const LOOK_MS = 1000;
/** A folder that has been sent whole, and has not changed for this long, is looked at in one round of so many. */
const RECENT_MS = 60 * 60_000;
const ROUNDS_WHEN_DONE = 30;
/** Of one data folder. Its user can make any number. */
const MAX_LOGS = 256;
const MAX_PAPERS_BYTES = 16 * 1024;

interface Watched {
  state: string;
  since: number;
  shipper?: Shipper | undefined;
  isDone: boolean;
}

const namesIn = (folder: string): Promise<string[]> => readdir(folder).catch(() => []);

/** The gateways' logs in this data folder, and in those under `replicas/`, where a pod's outlives the pod. */
async function* gatewayLogs(dataDir: string): AsyncGenerator<[log: string, folder: string]> {
  const root = await realpath(dataDir);
  const pods = (await namesIn(join(root, 'replicas'))).map((pod) => join(root, 'replicas', pod));
  for (const each of [root, ...pods]) {
    const logs = (await namesIn(join(each, 'logs'))).filter((log) => roleOf(log) === 'gateway');
    for (const log of logs.slice(0, MAX_LOGS)) yield [log, logFolder(each, log)];
  }
}

/** Another user wrote it, and could have left a link or a pipe for root to open. */
async function requirePlain(folder: string): Promise<void> {
  const isPlain = (await readdir(folder, { withFileTypes: true })).every((entry) => entry.isFile());
  if (!isPlain || (await realpath(folder)) !== folder)
    throw new Error('it holds a link, or something else that is no file');
}

/** The console must not get records that a power cut could still take from this disk. */
async function flushEnd(folder: string): Promise<void> {
  const last = join(folder, segmentName(listSegments(folder).at(-1) ?? 0));
  const file = await open(last, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK).catch(
    () => undefined,
  );
  await file?.sync().finally(() => file.close());
}

/** Sends on what gateways on this node have left unsent. It takes no lock: should one be alive, the console keeps each record once. */
export function sendLeftLogs({ link, claim: { dataDir, writer, signer } }: Replica): void {
  const memory = join(fleetFolder(dataDir, writer), 'sent-on.json');
  const sent = Object.entries(recall(memory, z.record(z.string(), z.string())) ?? {});
  let watched = new Map<string, Watched>(
    sent.map(([folder, state]) => [folder, { state, since: -RECENT_MS, isDone: true }]),
  );
  const sendOn = async (log: string, folder: string, each: Watched, signal: AbortSignal): Promise<void> => {
    await requirePlain(folder);
    const papers = papersSchema.parse(
      JSON.parse(readUserFile(join(folder, PAPERS_FILE), 'its papers', MAX_PAPERS_BYTES).toString()),
    );
    if (!givesLeave(papers, log, parseVerifierKey(papers.key, PAPERS_FILE)))
      throw new Error('its papers are not its own');
    if (each.shipper?.key !== papers.key)
      each.shipper = new Shipper({ link, folder, log, papers, sender: writer, signer });
    const receipt = await readNotice(link, link.names.notice('receipt', log), receiptSchema);
    if (receipt) each.shipper.heed(receipt);
    await flushEnd(folder);
    await each.shipper.send(signal, true);
    each.isDone = !signal.aborted && each.shipper.isConfirmed;
  };
  link.keep("gateways' logs are not being sent on", async ({ signal }) => {
    for (let round = 0; !signal.aborted; round++, await pause(LOOK_MS, signal)) {
      const found = new Map<string, Watched>();
      let hasFinished = false;
      for await (const [log, folder] of gatewayLogs(dataDir)) {
        const each = watched.get(folder) ?? { state: '', since: 0, isDone: false };
        found.set(folder, each);
        if (signal.aborted || (each.isDone && round % ROUNDS_WHEN_DONE > 0 && monotonic() - each.since > RECENT_MS))
          continue;
        try {
          // This thread also freezes workloads.
          await nextTurn();
          const state = (await namesIn(folder)).includes(PAPERS_FILE) ? stateOf(folder) : '';
          if (state !== each.state) Object.assign(each, { state, since: monotonic(), isDone: false });
          if (!state || each.isDone || monotonic() - each.since < LEFT_MS) continue;
          await sendOn(log, folder, each, signal);
          hasFinished ||= each.isDone;
        } catch (error) {
          if (!signal.aborted) link.complain(`${folder} is not sent on`, error);
        }
      }
      watched = found;
      if (hasFinished)
        remember(
          memory,
          Object.fromEntries([...found].flatMap(([folder, { isDone, state }]) => (isDone ? [[folder, state]] : []))),
        );
    }
  });
}
