import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readVerifierKey } from '../../recorder/keys.js';
import { openLog } from '../../recorder/open.js';
import { logFolder, readRecords } from '../../recorder/read.js';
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
