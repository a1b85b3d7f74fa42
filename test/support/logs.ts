import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { formatTime } from '../../core/clock.js';
import { sha256 } from '../../core/ids.js';
import { encodeRecord } from '../../recorder/encode.js';
import { readSigner, readVerifierKey, signCheckpoint } from '../../recorder/keys.js';
import { openLog } from '../../recorder/open.js';
import { logFolder, readRecords } from '../../recorder/read.js';
import { Chain } from '../../recorder/verify/chain.js';
import { verifyLog } from '../../recorder/verify/log.js';
import { segmentName } from '../../recorder/verify/segments.js';
import { collect, quiet } from './scratch.js';

/** Ways to write, read, edit and verify the log of `writer` under `root`/data, with keys in `root`/keys. */
export function logIn(root, writer = 'gateway') {
  const dataDir = join(root, 'data');
  const keysDir = join(root, 'keys');
  const folder = logFolder(dataDir, writer);
  const first = join(folder, segmentName(0));
  const open = (options = {}) =>
    openLog({ dataDir, keysDir, writer, durability: 'written', segmentBytes: 2 ** 26, logger: quiet, ...options });
  return {
    dataDir,
    keysDir,
    folder,
    first,
    open,
    /** Adds a start record, `count` notes and a stop record. */
    async fill(count, options = {}) {
      const log = await open(options);
      for (let n = 0; n < count; n += 10) {
        await Promise.all(
          Array.from({ length: Math.min(10, count - n) }, (_, i) =>
            log.append({ type: 'note', n: n + i, verdict: 'deny' }),
          ),
        );
      }
      await log.close();
    },
    records: async (type?) => (await collect(readRecords(folder))).filter((record) => !type || record.type === type),
    verify: (kept = []) => verifyLog(folder, [readVerifierKey(keysDir, writer)], kept),
    lines: () => readFileSync(first, 'utf8').trimEnd().split('\n'),
    writeLines: (lines) => writeFileSync(first, lines.map((line) => `${line}\n`).join('')),
  };
}

/** Lines whose `prev` fields have been mended, as someone who hides a change would. Gives them with their chain. */
export function rechained(lines) {
  const chain = new Chain();
  const mended = lines.map((line) => {
    const next = line.replace(/"prev":"[^"]*"/, `"prev":"${chain.prev}"`);
    chain.push(next);
    return next;
  });
  return { lines: mended, chain };
}

/** Adds records to a stopped log's only segment, as anyone who can write the file could: chained, but not signed. */
export function appendUnsigned(log, ...entries) {
  const { lines, chain } = rechained(log.lines());
  for (const entry of entries) {
    const stamp = { id: `${basename(log.folder)}-${chain.size}`, seq: chain.size, time: formatTime(Date.now()) };
    lines.push(encodeRecord(entry, stamp, chain));
    chain.push(lines.at(-1));
  }
  log.writeLines(lines);
}

/** Rewrites a stopped log's only segment, and signs the result with its writer's real key. */
export function rewrite(log, edit) {
  const { lines, chain } = rechained(edit(log.lines()));
  log.writeLines(lines);
  writeFileSync(
    join(log.folder, 'checkpoint.new'),
    signCheckpoint(readSigner(log.keysDir, basename(log.folder)), chain.tree),
  );
  renameSync(join(log.folder, 'checkpoint.new'), join(log.folder, 'checkpoint'));
}

/** A source of whole numbers below a bound, the same for the same seed. */
export function seeded(seed) {
  let count = 0;
  return (bound) => Number.parseInt(sha256(`${seed} ${count++}`).slice(0, 12), 16) % bound;
}
