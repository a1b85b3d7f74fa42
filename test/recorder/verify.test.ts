import { copyFileSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import canonicalize from 'canonicalize';
import fc from 'fast-check';
import t from 'tap';
import { readSigner, readVerifierKey, signCheckpoint } from '../../recorder/keys.js';
import { Chain } from '../../recorder/verify/chain.js';
import { readCheckpoint } from '../../recorder/verify/log.js';
import { logIn } from '../support/logs.js';
import { scratch } from '../support/scratch.js';

const change = (line, fields) => canonicalize({ ...JSON.parse(line), ...fields });

/** Mends every `seq` and `prev`, as a careful forger would. */
function rechain(lines, chain = new Chain()) {
  return lines.map((line, seq) => {
    const mended = change(line, { seq, prev: chain.prev });
    chain.push(mended);
    return mended;
  });
}

async function filled(t, count = 20) {
  const log = logIn(scratch(t));
  await log.fill(count);
  return log;
}

const checkpointOf = (log) => readCheckpoint(log.folder, [readVerifierKey(log.keysDir, 'gateway')]);
const ZEROS = Buffer.alloc(32, 7).toString('base64');

const TAMPERINGS = [
  ['a changed field', (l) => l.with(7, change(l[7], { verdict: 'allow' })), { kind: 'changed', seq: 7, line: 8 }],
  ['a changed first record', (l) => l.with(0, change(l[0], { version: '9' })), { kind: 'changed', seq: 0 }],
  ['a changed last record', (l) => l.with(21, change(l[21], { type: 'x' })), { kind: 'changed', seq: 21 }],
  ['a changed last record but one', (l) => l.with(20, change(l[20], { n: 0 })), { kind: 'changed', seq: 20 }],
  ['a changed prev', (l) => l.with(7, change(l[7], { prev: ZEROS })), { kind: 'changed', seq: 7 }],
  ['a changed first prev', (l) => l.with(0, change(l[0], { prev: ZEROS })), { kind: 'changed', seq: 0 }],
  ['a changed last prev', (l) => l.with(21, change(l[21], { prev: ZEROS })), { kind: 'changed', seq: 21 }],
  ['a changed seq', (l) => l.with(7, change(l[7], { seq: 6 })), { kind: 'sequence', seq: 7 }],
  ['an added space', (l) => l.with(7, l[7].replace(':', ': ')), { kind: 'malformed', seq: 7 }],
  ['a carriage return', (l) => l.with(7, `${l[7]}\r`), { kind: 'malformed', seq: 7 }],
  ['a blank line', (l) => l.toSpliced(7, 0, ''), { kind: 'malformed', seq: 7 }],
  ['a line that is null', (l) => l.with(7, 'null'), { kind: 'malformed', seq: 7 }],
  ['an endless line', (l) => l.with(7, 'x'.repeat(1_000_000)), { kind: 'malformed', seq: 7 }],
  ['a removed record', (l) => l.toSpliced(7, 1), { kind: 'sequence', seq: 7 }],
  ['a removed first record', (l) => l.slice(1), { kind: 'sequence', seq: 0 }],
  ['an inserted record', (l) => l.toSpliced(7, 0, change(l[7], { n: -1 })), { kind: 'sequence', seq: 7 }],
  ['reordered records', (l) => l.with(7, l[8]).with(8, l[7]), { kind: 'sequence', seq: 7 }],
  [
    'a rewritten chain',
    (l) => rechain(l.with(17, change(l[17], { n: -1 }))),
    { kind: 'rewritten', seq: 16, lastSeq: 19 },
  ],
  ['a cut tail', (l) => l.slice(0, 15), { kind: 'cut', seq: 15 }],
  ['an emptied log', () => [], { kind: 'cut', seq: 0 }],
];

t.test('each tampering is caught, and its record named', async (t) => {
  const log = await filled(t);
  const lines = log.lines();
  t.match(await log.verify(), { ok: true, records: 22, uncovered: 0 });
  for (const [name, tamper, fault] of TAMPERINGS) {
    log.writeLines(tamper(lines));
    t.has(await log.verify(), { ok: false, fault }, name);
  }
});

t.test('any one changed byte is caught in the record that holds it', async (t) => {
  const log = await filled(t, 40);
  const original = readFileSync(log.first);
  const property = fc.asyncProperty(fc.nat(original.length - 1), fc.integer({ min: 1, max: 255 }), async (at, flip) => {
    const bytes = Buffer.from(original);
    bytes[at] ^= flip;
    writeFileSync(log.first, bytes);
    const report = await log.verify();
    return !report.ok && report.fault.seq === original.subarray(0, at).filter((byte) => byte === 0x0a).length;
  });
  await t.resolves(fc.assert(property, { seed: 6962, numRuns: 500 }));
});

t.test('without the head file, a rewritten chain is still caught', async (t) => {
  const log = await filled(t);
  rmSync(join(log.folder, 'head.json'));
  log.writeLines(rechain(log.lines().with(3, change(log.lines()[3], { n: -1 }))));
  t.has(await log.verify(), { ok: false, fault: { kind: 'rewritten', seq: 0, lastSeq: 21 } });
});

t.test('a bad checkpoint fails the log', async (t) => {
  const log = await filled(t);
  const other = await filled(t);
  const path = join(log.folder, 'checkpoint');
  const note = readFileSync(path, 'utf8');
  for (const [name, spoil, message] of [
    ['a smaller size', () => writeFileSync(path, note.replace('\n22\n', '\n21\n')), /signature is wrong/],
    ['no signature', () => writeFileSync(path, `${note.split('\n\n')[0]}\n`), /not a signed note/],
    ["another key's", () => copyFileSync(join(other.folder, 'checkpoint'), path), /no trusted key/],
    ['none', () => rmSync(path), /no such file/],
  ]) {
    spoil();
    t.match(await log.verify(), { ok: false, fault: { kind: 'checkpoint', message } }, name);
  }
});

t.test('records beyond the checkpoint are counted', async (t) => {
  const log = await filled(t, 3);
  const early = readFileSync(join(log.folder, 'checkpoint'));
  await log.fill(4);
  writeFileSync(join(log.folder, 'checkpoint'), early);
  t.match(await log.verify(), { ok: true, records: 11, uncovered: 6 });
  await log.fill(0);
  t.match((await log.records('start'))[2], { unsigned: 6 }, 'and a writer that adopts them says so');
  t.match(await log.verify(), { ok: true, uncovered: 0, adopted: 6 });
});

t.test('a rollback verifies alone, and fails against a checkpoint kept elsewhere', async (t) => {
  const log = await filled(t, 3);
  const backup = join(scratch(t), 'backup');
  cpSync(log.folder, backup, { recursive: true });
  const early = checkpointOf(log);
  await log.fill(4);
  const late = checkpointOf(log);
  t.match(await log.verify([early, late]), { ok: true, keptCheckpoints: 2 });
  cpSync(backup, log.folder, { recursive: true });
  t.match(await log.verify(), { ok: true });
  t.has(await log.verify([late]), { ok: false, fault: { kind: 'rollback', seq: 5 } });
  await log.fill(10);
  t.has(
    await log.verify([early, late]),
    { ok: false, fault: { kind: 'rewritten', seq: 5, lastSeq: 10 } },
    'also once it has grown again',
  );
});

t.test('a history re-signed with the real key fails against a kept checkpoint', async (t) => {
  const log = await filled(t);
  const kept = checkpointOf(log);
  const chain = new Chain();
  log.writeLines(rechain(log.lines().with(3, change(log.lines()[3], { n: -1 })), chain));
  writeFileSync(join(log.folder, 'checkpoint'), signCheckpoint(readSigner(log.keysDir, 'gateway'), chain.tree));
  t.match(await log.verify(), { ok: true });
  t.match(await log.verify([kept]), { ok: false, fault: { kind: 'rewritten' } });
});

t.test('a missing or damaged compressed segment is caught', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(200, { segmentBytes: 4096 });
  const name = readdirSync(log.folder).filter((each) => each.endsWith('.gz'))[2];
  const path = join(log.folder, name);
  const bytes = readFileSync(path);
  rmSync(path);
  t.has(await log.verify(), { ok: false, fault: { kind: 'sequence', seq: Number.parseInt(name, 10) } });
  writeFileSync(path, bytes.subarray(0, 200));
  t.has(await log.verify(), { ok: false, fault: { kind: 'unreadable' } });
});
