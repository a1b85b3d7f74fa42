import canonicalize from 'canonicalize';
import { formatTime, now } from '../core/clock.js';
import { sha256 } from '../core/ids.js';
import { CHECKPOINT_RECORDS } from '../recorder/checkpointer.js';
import { recordId } from '../recorder/encode.js';
import { Chain } from '../recorder/verify/chain.js';
import type { Attempts } from './attempts.js';
import type { Benchmark, Finding, Run, Values } from './benchmark.js';
import { appendMany, openGatewayLog, someDecisions } from './decisions.js';
import { atMost, show, table } from './findings.js';

const FORMS = { quick: { rounds: 7, checkpoints: 15 }, full: { rounds: 21, checkpoints: 40 } };
/** One fewer than begins a checkpoint by itself, so that the two can be timed apart. */
const SPAN = CHECKPOINT_RECORDS - 1;

/** Of all threads, the kernel's work for them included. */
async function cpuMicrosFor(work: () => unknown): Promise<number> {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return user + system;
}

async function measure(run: Run): Promise<void> {
  const { rounds, checkpoints } = FORMS[run.form];
  const count = checkpoints * SPAN;
  const entries = someDecisions();
  const { prev } = new Chain();
  // Through JSON, so that the reference has no undefined fields to pass over.
  const records = entries.map((entry, seq): unknown =>
    JSON.parse(JSON.stringify({ ...entry, id: recordId('gateway', seq), seq, time: formatTime(now()), v: 1, prev })),
  );
  const log = await openGatewayLog(run.stage.folder);
  run.stage.atEnd(() => log.close());
  const reference = async (): Promise<Values> => {
    const micros = await cpuMicrosFor(() => {
      for (let n = 0; n < count; n++) sha256(canonicalize(records[n % records.length]) as string);
    });
    return { record: micros / count };
  };
  const recorded = async (): Promise<Values> => {
    let [appending, signing] = [0, 0];
    for (let done = 0; done < checkpoints; done++) {
      appending += await cpuMicrosFor(() => appendMany(log, entries, SPAN));
      signing += await cpuMicrosFor(() => log.checkpoint());
    }
    const compressing = await cpuMicrosFor(async () => {
      log.closeSegmentBefore(log.size);
      await log.append({ type: 'heartbeat' });
      await Promise.all([log.checkpoint(), log.settled()]);
    });
    return { record: appending / count, checkpoint: signing / count, compression: compressing / count };
  };
  await reference();
  await recorded();
  await run.interleave('record', rounds, { reference, log: recorded });
}

function report(attempts: Attempts): Finding[] {
  const [reference, log] = [attempts.of('record', 'reference'), attempts.of('record', 'log')];
  return [
    table(
      ['Step', 'CPU, µs a record'],
      [
        ['`canonicalize` and SHA-256 alone', show(reference.median('record'), 1)],
        ['Canonical form, hash, Merkle tree and write', show(log.median('record'), 1)],
        ['Later: flushing and signing', show(log.median('checkpoint'), 1)],
        ['Later: compressing the closed segment', show(log.median('compression'), 1)],
      ],
    ),
    atMost('Cost of one record against `canonicalize` and SHA-256', log.ratio(reference, 'record'), 0.6),
  ];
}

export const records: Benchmark = { title: 'One record', measure, report };
