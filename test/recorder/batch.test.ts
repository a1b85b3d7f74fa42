import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import canonicalize from 'canonicalize';
import fc from 'fast-check';
import t from 'tap';
import { Batch } from '../../recorder/batch.js';
import { NOT_PLAIN, putObject } from '../../recorder/plain-json.js';
import { writeSummary } from '../../recorder/summaries.js';
import { Chain } from '../../recorder/verify/chain.js';
import { listSegments } from '../../recorder/verify/segments.js';
import { summaryName } from '../../recorder/verify/summary.js';
import { logIn, seeded } from '../support/logs.js';
import { scratch } from '../support/scratch.js';

const plainText = fc.stringMatching(/^[ !#-[\]-~]{0,30}$/);
const plain = fc.oneof(plainText, fc.integer(), fc.double({ noNaN: true, noDefaultInfinity: true }), fc.boolean());
const odd = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: fc.constantFrom('"', '\\', '\n', '\x7f', '\ud800', 'é', 'a'), maxLength: 3 }),
  fc.constantFrom(Number.NaN, Number.POSITIVE_INFINITY, -0, 1n, Symbol('s'), [undefined], { toJSON: () => 1 }),
  fc.constantFrom(new Date(0), new Map(), Buffer.from('a'), [[[[[[1]]]]]], 'x'.repeat(70_000)),
  fc.anything({ withNullPrototype: true, withSparseArray: true, maxDepth: 3 }),
);
const key = fc.oneof(
  { weight: 20, arbitrary: fc.constantFrom('a', 'B', 'ab', 'id', 'prev', 'v', '9', '10', '', 'principal', 'z') },
  { weight: 1, arbitrary: fc.constantFrom('é', '"', '\ud800', '😀', '\uffff', 'constructor', '__proto__', 'toJSON') },
);
const value = fc.oneof(
  { weight: 10, arbitrary: plain },
  { weight: 3, arbitrary: fc.constantFrom(undefined, null, 'same', 0, false) },
  { weight: 3, arbitrary: fc.oneof(fc.array(plain), fc.dictionary(key, plain, { noNullPrototype: true, maxKeys: 3 })) },
  { weight: 1, arbitrary: odd },
);
/** Each entry comes some times running, so that its fields repeat as those of a busy log do. */
const runs = fc.array(fc.tuple(fc.dictionary(key, value, { noNullPrototype: true, maxKeys: 6 }), fc.nat(12)));

t.test('a batch holds what canonicalize gives, chained, and refuses what that refuses', async (t) => {
  const batch = new Batch();
  const seen = { plain: 0, other: 0, refused: 0 };
  const property = fc.property(runs, (given) => {
    const chain = new Chain();
    let expected = '';
    batch.begin(chain.prev);
    for (const entry of given.flatMap(([entry, more]) => Array(more + 1).fill(entry))) {
      const stamp = { id: `w-${chain.size}`, seq: chain.size, time: 'now' };
      let line = '';
      try {
        line = canonicalize({ ...entry, ...stamp, v: 1, prev: chain.prev });
      } catch {}
      if (line === '' || Buffer.byteLength(line) > 65_535) {
        let code = '';
        try {
          batch.add(entry, stamp);
        } catch (error) {
          code = error.code;
        }
        if (code !== 'RECORD_INVALID') return false;
        seen.refused++;
        continue;
      }
      batch.add(entry, stamp);
      seen[putObject(new Uint8Array(0), 0, entry) === NOT_PLAIN ? 'other' : 'plain']++;
      chain.push(line);
      expected += `${line}\n`;
      if (batch.leaves.at(-1) !== chain.prev || batch.lastLength !== Buffer.byteLength(line) + 1) return false;
    }
    return batch.bytes.equals(Buffer.from(expected));
  });
  fc.assert(property, { seed: 8785, numRuns: 600 });
  t.ok(Math.min(...Object.values(seen)) > 300, `each way was taken often: ${JSON.stringify(seen)}`);
});

t.test('a batch grows, wherever in a record its room ends', async (t) => {
  const batch = new Batch();
  for (let padding = 0; padding < 160; padding++) {
    const chain = new Chain();
    const entries = [
      ...Array(4).fill({ pad: 'x'.repeat(65_000) }),
      { pad: 'x'.repeat(padding) },
      ...Array(16).fill({ type: 'note', a: [1] }),
    ];
    batch.begin(chain.prev);
    const lines = entries.map((entry, seq) => {
      const stamp = { id: 'w', seq, time: 'now' };
      const line = JSON.stringify({ ...entry, ...stamp, v: 1, prev: chain.prev }, [
        'a',
        'id',
        'pad',
        'prev',
        'seq',
        'time',
        'type',
        'v',
      ]);
      batch.add(entry, stamp);
      chain.push(line);
      return `${line}\n`;
    });
    if (batch.bytes.toString() !== lines.join('')) t.fail(`with ${padding} bytes of padding`);
  }
  t.ok(batch.bytes.length > 256 * 1024);
});

t.test('the summary that is gathered while writing is the one that reading the segment gives', async (t) => {
  const made = logIn(scratch(t));
  const log = await made.open();
  const below = seeded(6962);
  for (const length of [3, 4, 8, 1, 1, 14, 32, ...Array.from({ length: 25 }, () => 1 + below(150))]) {
    await Promise.all(Array.from({ length }, () => log.append({ type: 'note' })));
    log.closeSegmentBefore(log.size);
  }
  await log.close();
  const firsts = listSegments(made.folder);
  t.equal(firsts.length, 33);
  for (const [index, first] of firsts.slice(0, -1).entries()) {
    const read = () => readFileSync(join(made.folder, summaryName(first)), 'utf8');
    const gathered = read();
    await writeSummary(made.folder, { first, end: firsts[index + 1] });
    t.equal(gathered, read());
  }
});
