import { appendFileSync, closeSync, openSync, renameSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { FollowedFile } from '../../../worker/signals/followed-file.js';
import { Lines } from '../../../worker/signals/lines.js';
import { MAX_ALERT_BYTES } from '../../../worker/signals/signal.js';
import { quiet, scratch, until } from '../../support/scratch.js';

function following(t, content?) {
  const folder = scratch(t, content === undefined ? {} : { 'eve.json': content });
  const [path, seen] = [join(folder, 'eve.json'), []];
  const sink = { line: (bytes) => void seen.push(String(bytes)), tooLong: () => seen.push('too long') };
  let file;
  const start = () => {
    file = new FollowedFile({ path, positionFile: join(folder, 'state/position.json'), sink, logger: quiet });
  };
  start();
  t.teardown(() => file.close());
  return {
    path,
    seen,
    write: (text, to = path) => appendFileSync(to, text),
    news: async () => {
      await file.drain();
      return seen.splice(0);
    },
    async restart(meanwhile) {
      await file.close();
      meanwhile();
      start();
    },
  };
}

t.test('it begins at the end, and a half-written line waits for its other half, across a restart too', async (t) => {
  const file = following(t, 'history\nhal');
  t.same(await file.news(), []);
  file.write('f\n\r\n  \nwindows\r\nsec');
  t.same(await file.news(), ['half', 'windows']);
  await file.restart(() => file.write('ond\nthird\n'));
  t.same(await file.news(), ['second', 'third']);
  file.write('unasked\n');
  await until('the line to be noticed', () => file.seen.length > 0);
  await file.restart(() => {});
  t.same(await file.news(), ['unasked']);
});

t.test('a file that appears later is read from its start, even if that was while the worker was down', async (t) => {
  const file = following(t);
  await file.restart(() => file.write('first\n'));
  t.same(await file.news(), ['first']);
});

t.test('a rotation loses nothing, though the writer goes on with the old file', async (t) => {
  const file = following(t, '');
  file.write('a\n');
  renameSync(file.path, `${file.path}.1`);
  t.same(await file.news(), ['a']);
  file.write('b\n');
  t.same(await file.news(), ['b']);
  file.write('late\n', `${file.path}.1`);
  t.same(await file.news(), ['late']);
  await file.restart(() => {
    file.write('c\n');
    renameSync(file.path, `${file.path}.2`);
    file.write('d\n');
  });
  t.same(await file.news(), ['c', 'd']);
});

t.test('a truncation is seen, also when the file has grown past its old size', async (t) => {
  const file = following(t, 'history\n');
  writeFileSync(file.path, 'x\n');
  t.same(await file.news(), ['x']);
  writeFileSync(file.path, 'a longer line\nand more\n');
  t.same(await file.news(), ['a longer line', 'and more']);
  await file.restart(() => writeFileSync(file.path, 'cut while the worker was down, and longer\n'));
  t.same(await file.news(), ['cut while the worker was down, and longer']);
  const fd = openSync(file.path, 'r+');
  truncateSync(file.path);
  writeSync(fd, 'after a hole\n', 3 * MAX_ALERT_BYTES);
  closeSync(fd);
  t.same(await file.news(), ['after a hole']);
});

t.test('an overlong line is passed over, and the next is whole', async (t) => {
  const file = following(t, '');
  file.write(`${'x'.repeat(MAX_ALERT_BYTES + 1)}\nnext\n`);
  t.same(await file.news(), ['too long', 'next']);
});

t.test('lines come out the same however the bytes are cut', async (t) => {
  const cutAnywhere = (lines, cuts) => {
    const [seen, bytes] = [[], Buffer.from(lines.map((line) => `${line}\n`).join(''))];
    const splitter = new Lines({ line: (line) => void seen.push(String(line)) });
    const places = [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b)];
    for (const [index, from] of places.entries()) void splitter.push(bytes.subarray(from, places[index + 1]));
    return seen.join('\n') === lines.join('\n');
  };
  const line = fc.string({ unit: 'grapheme' }).map((text) => `{${text}}`);
  t.doesNotThrow(() => fc.assert(fc.property(fc.array(line), fc.array(fc.nat()), cutAnywhere), { seed: 5 }));
});
