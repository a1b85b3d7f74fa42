import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { readVerifierKey } from '../../recorder/keys.js';
import { Chain } from '../../recorder/verify/chain.js';
import { readCheckpoint } from '../../recorder/verify/log.js';
import { listSegments, segmentName } from '../../recorder/verify/segments.js';
import { walk } from '../../recorder/verify/walk.js';
import { logIn, seeded } from '../support/logs.js';
import { scratch } from '../support/scratch.js';

const [RECORDS, TAMPERINGS] = [10_000, 1000];

t.test('1,000 random tamperings of a log of 10,000 records are all caught', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(RECORDS - 4, { segmentBytes: 32 * 1024 });
  await log.fill(0);
  t.has(await log.verify(), { ok: true, records: RECORDS });
  const random = seeded('tampering');
  const chain = new Chain();
  const segments = listSegments(log.folder).map((first) => {
    const plain = join(log.folder, segmentName(first));
    const bytes = existsSync(plain) ? readFileSync(plain) : gunzipSync(readFileSync(`${plain}.gz`));
    const [lines, before] = [bytes.toString().trimEnd().split('\n'), chain.copy()];
    for (const line of lines) chain.push(line);
    return { first, plain, bytes, lines, before };
  });
  const any = (list) => list[random(list.length)];
  const flipped = (bytes) => {
    const at = random(bytes.length);
    return Buffer.from(bytes).fill(bytes[at] ^ (1 << random(8)), at, at + 1);
  };
  const edit = (change) => (index) => {
    const { plain, lines } = segments[index];
    return { [plain]: `${change(lines, random(lines.length - 1)).join('\n')}\n` };
  };
  const gone = ({ plain }) => ({ [plain]: undefined, [`${plain}.gz`]: undefined });
  const changed = (line) => line.replace('"time":"2', '"time":"3');
  // Each gives the files to write, or with undefined to remove. A plain segment counts before its compressed copy.
  const kinds = {
    'flip a bit': (index) => ({ [segments[index].plain]: flipped(segments[index].bytes) }),
    'change a field': edit((lines, at) => lines.with(at, changed(lines[at]))),
    'add a field': edit((lines, at) => lines.with(at, lines[at].replace('{', '{"a":1,'))),
    'remove a record': edit((lines, at) => lines.toSpliced(at, 1)),
    'repeat a record': edit((lines, at) => lines.toSpliced(at, 0, lines[at])),
    'insert a record from elsewhere': edit((lines, at) => lines.toSpliced(at, 0, any(any(segments).lines))),
    'swap two records': edit((lines, at) => lines.toSpliced(at, 2, lines[at + 1], lines[at])),
    'cut a segment short': (index) => ({
      [segments[index].plain]: segments[index].bytes.subarray(0, random(segments[index].bytes.length)),
    }),
    'cut the tail': (index) => Object.assign({}, ...segments.slice(index).map(gone)),
    'damage the compressed bytes': (index) => {
      const path = `${segments[Math.min(index, segments.length - 2)].plain}.gz`;
      const bytes = readFileSync(path);
      return { [path]: bytes.subarray(0, random(bytes.length)) };
    },
    'change the checkpoint': () => ({
      [join(log.folder, 'checkpoint')]: flipped(readFileSync(join(log.folder, 'checkpoint'))),
    }),
  };
  // These are found only at the end of the log, and so cost more.
  const deep = {
    'remove a segment, and leave its summary': (index) => gone(segments[index]),
    'change a record, and mend the chain': (index) => {
      const mended = segments[index].before.copy();
      const target = segments[index].first + random(segments[index].lines.length);
      const mend = (line) => {
        const next = (mended.size === target ? changed(line) : line).replace(
          /"prev":"[^"]*"/,
          `"prev":"${mended.prev}"`,
        );
        mended.push(next);
        return `${next}\n`;
      };
      return Object.fromEntries(segments.slice(index).map(({ plain, lines }) => [plain, lines.map(mend).join('')]));
    },
  };
  const put = (files) => {
    for (const [path, content] of Object.entries(files)) {
      rmSync(path, { force: true });
      if (content !== undefined) writeFileSync(path, content);
    }
  };
  const keys = [readVerifierKey(log.keysDir, 'gateway')];
  /** The verifier's own walk, spared the untouched segments before the one before the tampering. */
  const caughtFrom = async (index) => {
    const [own, { first, before }] = [readCheckpoint(log.folder, keys), segments[Math.max(0, index - 1)]];
    return (
      'kind' in own ||
      'fault' in
        (await walk(log.folder, { segment: first, offset: 0 }, before.copy(), { own, kept: [], head: undefined }))
    );
  };

  const [missed, tried] = [[], new Set()];
  for (let round = 0; round < TAMPERINGS; round++) {
    const [[name, tamper], index] = [any(Object.entries(round % 40 === 1 ? deep : kinds)), random(segments.length)];
    const files = tamper(index);
    const originals = Object.fromEntries(
      Object.keys(files).map((path) => [path, existsSync(path) ? readFileSync(path) : undefined]),
    );
    put(files);
    const caught = round % 50 === 0 ? !(await log.verify()).ok : await caughtFrom(index);
    if (!caught) missed.push(`round ${round}: ${name} in segment ${index}`);
    tried.add(name);
    put(originals);
  }
  t.same([missed, tried.size], [[], Object.keys({ ...kinds, ...deep }).length]);
  t.same(
    [(await log.verify()).ok, await caughtFrom(0), await caughtFrom(30)],
    [true, false, false],
    'and the untouched log passes',
  );
});
