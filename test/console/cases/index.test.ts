import {
  appendFileSync,
  chmodSync,
  cpSync,
  existsSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { decisionsOverTime, recordById } from '../../../console/cases/queries.js';
import { timeline } from '../../../console/cases/timeline/timeline.js';
import { expireSegment } from '../../../recorder/expire.js';
import { cursorAt, readOn } from '../../../recorder/follow.js';
import { listSegments, segmentName } from '../../../recorder/verify/segments.js';
import { casesOf, decision, idsIn } from '../../support/cases.js';
import { logIn } from '../../support/logs.js';
import { collect, until, writeFiles } from '../../support/scratch.js';

const ANA = { start: { kind: 'principal', value: 'ana' }, limit: 5000 };
const many = (count) => Array.from({ length: count }, () => decision('ana'));
const SMALL = { segmentBytes: 4096 };
const allowed = (index) =>
  decisionsOverTime(index, {
    since: new Date(Date.now() - 3_600_000).toISOString(),
    until: new Date().toISOString(),
    minutes: 60,
  }).reduce((sum, { allow }) => sum + allow, 0);

/** The index must always say just what the log does. */
async function agrees(t, cases, message) {
  const expected = (await logIn(cases.folder).records('decision')).map(({ id }) => id);
  const index = await cases.index();
  t.same([idsIn(timeline(index, ANA)), allowed(index), index.problems()], [expected, expected.length, []], message);
}

t.test('it follows a log live, through rotation and compression, and is built again when deleted', async (t) => {
  const cases = casesOf(t);
  const log = await logIn(cases.folder).open(SMALL);
  const index = cases.open();
  index.follow((error) => t.error(error));
  const ids = [];
  for (let round = 0; round < 3; round++) {
    for (const entry of many(20)) ids.push((await log.append(entry)).id);
    if (round === 2) rmSync(join(cases.dataDir, 'index'), { recursive: true });
    await until('the index to follow', () => recordById(index, ids.at(-1)));
  }
  await log.close();
  t.same(idsIn(timeline(index, ANA)), ids);
  t.equal(statSync(index.database.file).mode & 0o077, 0, 'only its owner may read it');
});

t.test('it notices expired, restored, cut, replaced and removed logs', async (t) => {
  const cases = casesOf(t);
  const { folder } = logIn(cases.folder);
  const grow = async (rounds) => {
    for (let round = 0; round < rounds; round++) await cases.write('gateway', many(12), SMALL);
  };
  const segment = (n) => join(folder, `${segmentName(listSegments(folder)[n])}.gz`);
  await grow(4);
  await agrees(t, cases, 'at first');
  const [oldest, kept, copy] = [segment(0), join(cases.folder, 'kept'), join(cases.folder, 'copy')];
  renameSync(oldest, kept);
  await agrees(t, cases, 'its oldest segment expired');
  t.equal(recordById(await cases.index(), 'gateway-1'), undefined);
  t.match((await cases.timeline(['principal', 'ana'])).links, [{}, { kind: 'token' }], 'what stays still links');
  renameSync(kept, oldest);
  await agrees(t, cases, 'that came back');

  cpSync(folder, copy, { recursive: true });
  await grow(1);
  await agrees(t, cases, 'it grew');
  rmSync(folder, { recursive: true });
  renameSync(copy, folder);
  await agrees(t, cases, 'an older copy was put back');
  await grow(3);
  while (listSegments(folder).length > 3) rmSync(segment(0));
  await agrees(t, cases, 'all that was read expired');

  for (const sub of ['ana', 'eve']) {
    rmSync(folder, { recursive: true });
    await cases.write('gateway', [decision(sub)]);
    t.equal(
      recordById(await cases.index(), 'gateway-1').principal.sub,
      sub,
      'replaced, even by a log of the same length',
    );
  }
  rmSync(folder, { recursive: true });
  t.same([idsIn(await cases.timeline()), allowed(await cases.index())], [[], 0], 'removed');
});

t.test('what expires after the records of a kept incident leaves the index, and is no damage', async (t) => {
  const cases = casesOf(t);
  const { folder } = logIn(cases.folder);
  const grow = async () => {
    for (let round = 0; round < 3; round++) await cases.write('gateway', many(12), SMALL);
  };
  const expireAllButTheFirst = async () => {
    const [log, starts] = [await logIn(cases.folder).open(SMALL), listSegments(folder)];
    for (const [at, first] of starts.entries())
      if (at > 0 && starts[at + 1]) await expireSegment(log, folder, { first, end: starts[at + 1] });
    await log.close();
    t.ok(listSegments(folder).length < starts.length);
  };
  await grow();
  await cases.index();
  await expireAllButTheFirst();
  await agrees(t, cases, 'it had read them');

  const cursor = cursorAt((await collect(readOn(folder, undefined))).flat().at(-1));
  await grow();
  await expireAllButTheFirst();
  const [gap, ...rest] = (await collect(readOn(folder, cursor))).flat().filter(({ seq }) => !(seq > cursor.seq));
  t.same([gap.why, rest], ['expired', []], 'a reader whose place has expired goes on after it');
  await agrees(t, cases, 'its place was among them');
  rmSync(join(cases.dataDir, 'index'), { recursive: true });
  await agrees(t, cases, 'it is built anew');
});

t.test('an unfinished line waits, and damage is told of and costs no other record', async (t) => {
  const cases = casesOf(t);
  const ids = await cases.write('gateway', many(3));
  const log = logIn(cases.folder);
  const lines = log.lines();
  writeFileSync(log.first, `${lines[0]}\n${lines[1]}\njunk\n${lines[3].slice(0, 50)}`);
  t.same(idsIn(await cases.timeline(['principal', 'ana'])), [ids[0]]);
  appendFileSync(log.first, `${lines[3].slice(50)}\n`);
  writeFiles(cases.dataDir, { [`logs/broken/${segmentName(0)}.gz`]: 'this is not gzip' });
  const story = await cases.timeline(['principal', 'ana']);
  t.same(idsIn(story), [ids[0], ids[2]]);
  t.match(story.notes, [/^broken could not be read/, /^gateway has 1 damaged or missing line/]);
});

t.test('a segment that is missing or does not unpack costs only its own records', async (t) => {
  for (const harm of [rmSync, (file) => writeFileSync(file, 'not gzip')]) {
    const cases = casesOf(t);
    const ids = [];
    for (let round = 0; round < 3; round++) ids.push(...(await cases.write('gateway', many(12), SMALL)));
    const { folder } = logIn(cases.folder);
    const [, from, to] = listSegments(folder);
    const file = join(folder, `${segmentName(from)}.gz`);
    chmodSync(file, 0o600);
    harm(file);
    const story = await cases.timeline(['principal', 'ana']);
    t.same(
      idsIn(story),
      ids.filter((id) => Number(id.slice(8)) < from || Number(id.slice(8)) >= to),
    );
    t.match(story.notes, [`gateway has ${to - from} damaged or missing lines`]);
  }
});

t.test('a damaged index is built again', async (t) => {
  for (const from of [0, 4096]) {
    const cases = casesOf(t);
    await cases.write('gateway', many(50));
    const first = cases.open();
    await first.update();
    first.database.rows('PRAGMA wal_checkpoint(TRUNCATE)');
    const bytes = readFileSync(first.database.file).fill(0xaa, from);
    await first.close();
    rmSync(join(cases.dataDir, 'index'), { recursive: true });
    writeFiles(cases.dataDir, { 'index/v1.db': bytes });
    await agrees(t, cases, `from byte ${from}`);
  }
});

t.test('processes that build it at once index each record once', async (t) => {
  const cases = casesOf(t);
  const ids = await cases.write('gateway', many(21_000));
  const runs = [1, 2].map(() => cases.custos('timeline', '--type', 'decision', '--last', '1', '--json'));
  for (const { code, lines, stderr } of await Promise.all(runs))
    t.same([code, stderr, lines()[0]?.id], [0, '', ids.at(-1)]);
  const index = await cases.index();
  t.same([allowed(index), index.database.rows('SELECT count(*) FROM records')], [ids.length, [[ids.length + 2]]]);
});

t.test('where it cannot be written, a temporary one is used and then removed', async (t) => {
  const cases = casesOf(t);
  await cases.write('gateway', many(2));
  // Permissions would not stop root.
  writeFiles(cases.dataDir, { index: 'in the way' });
  await agrees(t, cases, 'it answers');
  const index = await cases.index();
  t.match(index.database.temporary, /index cannot be written/);
  await index.close();
  t.notOk(existsSync(dirname(index.database.file)));
});
