import { createHash } from 'node:crypto';
import fs, { appendFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { findLast, mergeByTime, readRecords } from '../../recorder/read.js';
import { logIn } from '../support/logs.js';
import { collect, failure, scratch, until } from '../support/scratch.js';

function replace(t, name, make) {
  const original = fs[name];
  const restore = () => {
    fs[name] = original;
    syncBuiltinESMExports();
  };
  fs[name] = make(original);
  syncBuiltinESMExports();
  t.teardown(restore);
  return restore;
}

const signedSize = (log) => Number(readFileSync(join(log.folder, 'checkpoint'), 'utf8').split('\n')[1]);

t.test('the files are as documented, checked without our own code', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(1);
  const sha = (...parts) =>
    createHash('sha256')
      .update(Buffer.concat(parts.map((part) => Buffer.from(part))))
      .digest();
  const [a, b, c] = log.lines().map((line) => sha([0], line));
  const records = log.lines().map((line) => JSON.parse(line));
  t.same(
    records.map((record) => record.prev),
    [Buffer.alloc(32), a, b].map((hash) => hash.toString('base64')),
  );
  t.match(records[1], {
    v: 1,
    seq: 1,
    id: 'gateway-1',
    type: 'note',
    time: /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z$/,
  });
  t.same(Object.keys(records[1]), Object.keys(records[1]).sort());
  const name = readFileSync(join(log.keysDir, 'gateway.vkey'), 'utf8').split('+')[0];
  const lines = readFileSync(join(log.folder, 'checkpoint'), 'utf8').split('\n');
  t.same(lines.slice(0, 4), [name, '3', sha([1], sha([1], a, b), c).toString('base64'), '']);
  t.ok(lines[4].startsWith(`— ${name} `));
});

t.test('records of one turn of the event loop share one write', async (t) => {
  const log = await logIn(scratch(t)).open();
  let writes = 0;
  const restore = replace(t, 'writeSync', (write) => (fd, data, ...rest) => {
    if (String(data).includes('"note"')) writes++;
    return write(fd, data, ...rest);
  });
  const stamps = await Promise.all([1, 2, 3].map((n) => log.append({ type: 'note', n })));
  restore();
  t.equal(writes, 1);
  t.same(
    stamps.map(({ seq }) => seq),
    [1, 2, 3],
  );
  await log.close();
});

for (const [durability, expected] of [
  ['synced', ['flushed', 'acknowledged']],
  ['written', ['acknowledged']],
]) {
  t.test(`a ${durability} log: ${expected.join(', then ')}`, async (t) => {
    const log = await logIn(scratch(t)).open({ durability });
    const order = [];
    const restore = replace(
      t,
      'fdatasync',
      (flush) => (fd, done) =>
        flush(fd, (error) => {
          order.push('flushed');
          done(error);
        }),
    );
    await log.append({ type: 'note' });
    t.same([...order, 'acknowledged'], expected);
    restore();
    await log.close();
  });
}

t.test('a checkpoint follows 1,000 records at once, and one record after a second', async (t) => {
  const files = logIn(scratch(t));
  const log = await files.open();
  await Promise.all(Array.from({ length: 999 }, () => log.append({ type: 'note' })));
  await log.append({ type: 'note' });
  await until('the first checkpoint', () => signedSize(files) > 0);
  t.equal(signedSize(files), 1000, 'it was begun at the thousandth record, without waiting for the timer');
  await until('the second checkpoint', () => signedSize(files) === 1001);
  t.match(await files.verify(), { ok: true, records: 1001, uncovered: 0 });
  await log.close();
});

t.test('a write that fails half-way is taken back, and the chain goes on', async (t) => {
  const files = logIn(scratch(t));
  const log = await files.open();
  const restore = replace(t, 'writeSync', (write) => (fd, data, ...rest) => {
    if (!String(data).includes('lost')) return write(fd, data, ...rest);
    write(fd, data.subarray(0, 20));
    throw new Error('ENOSPC: no space left on device');
  });
  t.match(await failure(() => log.append({ type: 'lost' })), { code: 'LOG_UNWRITABLE', message: /no space/ });
  t.equal(log.writable, false);
  restore();
  t.match(await log.append({ type: 'note' }), { seq: 1 });
  t.equal(log.writable, true);
  await log.close();
  t.match(await files.verify(), { ok: true, records: 3 });
});

t.test('after a failed flush nothing more is acknowledged or signed', async (t) => {
  const files = logIn(scratch(t));
  const log = await files.open({ durability: 'synced' });
  const restore = replace(t, 'fdatasync', () => (_fd, done) => done(new Error('EIO')));
  t.match(await failure(() => log.append({ type: 'note' })), { code: 'LOG_UNWRITABLE' });
  restore();
  t.match(await failure(() => log.append({ type: 'note' })), { message: /flush failed.*restart/ });
  await log.close();
  t.equal(signedSize(files), 0);
});

for (const [name, meddle] of Object.entries({
  replaced: (path) => {
    fs.copyFileSync(path, `${path}.new`);
    fs.renameSync(`${path}.new`, path);
  },
  emptied: (path) => writeFileSync(path, ''),
  'moved away': (path) => fs.renameSync(path, `${path}.1`),
})) {
  t.test(`once its open segment has been ${name}, a log acknowledges nothing`, async (t) => {
    const files = logIn(scratch(t));
    const log = await files.open({ durability: 'synced' });
    meddle(files.first);
    t.match(await failure(() => log.append({ type: 'note' })), { code: 'LOG_UNWRITABLE', message: /something else/ });
    await log.close();
  });
}

t.test('a record that cannot be kept is refused alone', async (t) => {
  const files = logIn(scratch(t));
  const log = await files.open();
  const texts = ['é'.repeat(40_000), '\ud800', 'fine'];
  const results = await Promise.allSettled(texts.map((text) => log.append({ type: 'note', text })));
  t.same(
    results.map((result) => result.reason?.code ?? result.value.seq),
    ['RECORD_INVALID', 'RECORD_INVALID', 1],
  );
  await log.close();
  t.match(await files.verify(), { ok: true });
});

t.test('full segments are compressed, and read as one log', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(200, { segmentBytes: 4096 });
  const names = readdirSync(log.folder).filter((name) => name.includes('jsonl'));
  t.ok(names.length > 5);
  t.same(
    names.filter((name) => !name.endsWith('.gz')),
    names.slice(-1),
  );
  const [line] = gunzipSync(readFileSync(join(log.folder, names[2])))
    .toString()
    .split('\n');
  t.equal(JSON.parse(line).seq, Number.parseInt(names[2], 10), 'a segment is named by its first seq');
  t.match(await log.verify(), { ok: true, records: 202 });
  t.same(
    (await collect(readRecords(log.folder, 198))).map(({ seq }) => seq),
    [198, 199, 200, 201],
  );
  t.match(await findLast(log.folder, 'start'), { seq: 0 });
  t.match(await findLast(log.folder, 'note'), { seq: 200 });
});

t.test('a restart reads only the end of the log', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(200, { segmentBytes: 4096 });
  const oldest = `${log.first}.gz`;
  const saved = readFileSync(oldest);
  rmSync(oldest);
  await log.fill(5);
  writeFileSync(oldest, saved);
  t.match(await log.verify(), { ok: true, records: 209 });
});

for (const [name, spoil] of Object.entries({
  missing: (path) => rmSync(path),
  empty: (path) => writeFileSync(path, ''),
  forged: (path) => {
    const head = JSON.parse(readFileSync(path, 'utf8'));
    writeFileSync(path, JSON.stringify({ ...head, peaks: head.peaks.map(() => head.leaf) }));
  },
})) {
  t.test(`a restart with a ${name} head file replays the log`, async (t) => {
    const log = logIn(scratch(t));
    await log.fill(20);
    spoil(join(log.folder, 'head.json'));
    await log.fill(1);
    t.match(await log.verify(), { ok: true, records: 25 });
  });
}

t.test('a torn last line is set aside and noted', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(3);
  appendFileSync(log.first, '{"id":"gateway-5","n":');
  t.match(await log.verify(), { ok: true, records: 5, tornBytes: 22 });
  await log.fill(0);
  const { torn } = (await log.records('start'))[1];
  t.match(torn, [{ bytes: 22 }]);
  t.equal(readFileSync(join(log.folder, torn[0].file), 'utf8'), '{"id":"gateway-5","n":');
  t.match(await log.verify(), { ok: true, records: 7, tornBytes: 0 });
});

t.test('a torn line longer than any record, as a power cut can leave in zeros, is set aside whole', async (t) => {
  const log = logIn(scratch(t));
  await log.fill(3);
  appendFileSync(log.first, Buffer.alloc(300_000));
  await log.fill(0);
  t.match((await log.records('start'))[1].torn, [{ bytes: 300_000 }]);
  t.match(await log.verify(), { ok: true, records: 7 });
});

t.test('a second writer is refused until the first has closed', async (t) => {
  const log = logIn(scratch(t));
  const first = await log.open();
  t.match(await failure(() => log.open()), { code: 'LOG_LOCKED', message: `process ${process.pid}` });
  await first.close();
  await log.fill(0);
  t.match(await log.verify(), { ok: true, records: 4 });
});

for (const [name, damage, expected] of [
  ['a cut tail', (log) => log.writeLines(log.lines().slice(0, 3)), { code: 'LOG_DAMAGED', message: /tail was cut/ }],
  ['no checkpoint', (log) => rmSync(join(log.folder, 'checkpoint')), { code: 'LOG_DAMAGED', message: /checkpoint/ }],
  ['no key', (log) => rmSync(log.keysDir, { recursive: true }), { code: 'FILE_UNREADABLE', message: /signing key/ }],
]) {
  t.test(`a writer will not continue a log with ${name}`, async (t) => {
    const log = logIn(scratch(t));
    await log.fill(5);
    damage(log);
    const before = log.lines();
    t.match(await failure(() => log.open()), expected);
    t.same(log.lines(), before);
  });
}

t.test('a log that cannot begin for want of its key leaves no folder', async (t) => {
  const log = logIn(scratch(t, { 'keys/gateway.key': 'not a key' }));
  await t.rejects(log.open(), { code: 'FILE_UNREADABLE' });
  t.same(readdirSync(join(log.dataDir, 'logs')), []);
});

t.test('a merge that is left early ends the readers of all its logs', async (t) => {
  const ended = [];
  async function* reader(time) {
    try {
      yield* [{ time }, { time }];
    } finally {
      ended.push(time);
    }
  }
  for await (const _ of mergeByTime([reader('1'), reader('2')])) break;
  t.same(ended, ['1', '2']);
});
