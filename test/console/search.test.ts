import { Readable } from 'node:stream';
import t from 'tap';
import { MAX_SEARCH_LENGTH } from '../../console/api/findings.js';
import { MAX_ROWS } from '../../console/evidence/findings.js';
import { MAX_MATCHES, search } from '../../console/evidence/search.js';
import { CARDS_ONLY, maskerFor } from '../../core/mask.js';
import { tarOf } from '../support/archives.js';
import { consoleOf } from '../support/console.js';
import { custos } from '../support/custos.js';
import { seeded } from '../support/logs.js';

const CARD = '4111111111111111';
const joined = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const wide = (text) => Buffer.from(text, 'utf16le');

function find(bytes, text, { size = () => bytes.length, masker = CARDS_ONLY } = {}) {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunks.at(-1).length) chunks.push(bytes.subarray(at, at + size()));
  return search(Readable.from(chunks), text, masker);
}

const site = await consoleOf(t, { classes: { health: { roles: 'medic', mask: 'patient_id' } } });
const ana = await site.token('ana', ['investigator', 'medic']);

t.test('every match is found once, wherever the chunks end', async (t) => {
  for (let seed = 0; seed < 30; seed++) {
    const [below, parts, planted] = [seeded(seed), [], []];
    for (let n = 0; n < 8; n++) {
      const encoding = ['utf8', 'utf16le', 'latin1'][below(3)];
      parts.push(Buffer.alloc(below(2) * below(1500), '.'));
      planted.push([joined(...parts).length, encoding, 'pässword']);
      parts.push(Buffer.from('pässword', encoding));
    }
    const bytes = joined(...parts);
    const cut = await find(bytes, 'pässword', { size: () => 1 + below(seed % 2 ? 20 : 2000) });
    t.same(
      [cut.matches.map(({ offset, encoding, text }) => [offset, encoding, text]), cut],
      [planted, await find(bytes, 'pässword')],
      `seed ${seed}`,
    );
  }
});

t.test('context is readable, and masked', async (t) => {
  const masker = maskerFor(['patient_id']);
  for (const [bytes, text, shown] of [
    [joined('\u001b[2J\0key=\u202e\n'), 'key', '·[2J·«key»=··'],
    [joined('x', wide('the key is ü')), 'key', 'the «key» is ü'],
    [joined(`card ${CARD} key`), 'key', 'card ************1111 «key»'],
    [joined(`card ${CARD}`), '411111', 'card «******»******1111'],
    [joined(`key ${'.'.repeat(35)}${CARD}`), 'key', `«key» ${'.'.repeat(35)}************`],
    [joined('key ', wide(CARD)), 'key', `«key» ${'*·'.repeat(12)}1·1·1·1·`],
    [joined('patient_id=7&key=1&patient_id=8'), 'key', 'patient_id=[masked]&«key»=1&patient_id=[masked]'],
    [joined('a=1&patient_id=P-99&b=2'), 'P-99', '«[masked]»'],
  ]) {
    const [match] = (await find(bytes, text, { masker })).matches;
    t.equal(`${match.before}«${match.text}»${match.after}`, shown);
  }
  t.has((await find(joined('P-99 patient_id=P-99'), 'P-99', { masker })).matches, [
    { text: 'P-99' },
    { text: '[masked]' },
  ]);
});

t.test('it stops at its limit, and says so', async (t) => {
  for (const count of [0, MAX_MATCHES, MAX_MATCHES + 1, 100_000]) {
    const { matches, more } = await find(joined('ab '.repeat(count)), 'ab', { size: () => 4096 });
    t.same([matches.length, more], [Math.min(count, MAX_MATCHES), count > MAX_MATCHES]);
  }
});

t.test("a core's table gives addresses, and a false one gives none", async (t) => {
  const core = Buffer.alloc(1024);
  core.write('\x7fELF\x02\x01', 'latin1');
  core.writeUInt16LE(1, 56);
  core.writeUInt32LE(1, 64);
  for (const [at, value] of [
    [32, 64n],
    [72, 512n],
    [80, 0xffff_8000_0000_0000n],
    [96, 256n],
  ])
    core.writeBigUInt64LE(value, at);
  for (const at of [300, 528, 768]) core.write('key', at);
  const addresses = async () => (await find(core, 'key', { size: () => 7 })).matches.map(({ address }) => address);
  t.same(await addresses(), [undefined, '0xffff800000000010', undefined]);
  core.writeBigUInt64LE(2n ** 63n, 32);
  t.same(await addresses(), [undefined, undefined, undefined]);
});

t.test('a search is on record before its answer, and its text is not', async (t) => {
  const memory = '\u001b]0;x\u0007 hunter2 patient_id=7';
  const incident = await site.incident(
    { 'core.1': memory, 'checkpoint.tar': wide('hunter2'), 'output.log': 'hunter2' },
    { class: 'health' },
  );
  const path = `/v1/incidents/${incident}/artifacts/core.1/search`;
  const uncleared = await site.token('cy', 'investigator');
  await site.grant(uncleared, incident);
  for (const [token, rule] of [
    [ana, 'no-grant'],
    [uncleared, 'data-class'],
  ])
    t.has((await site.call(token, path, { text: 'hunter2' })).json(), { rule });
  await site.grant(ana, incident);
  for (const text of ['', 'hunter2'.padEnd(MAX_SEARCH_LENGTH + 1), 7])
    t.equal((await site.call(ana, path, { text })).status, 400);
  t.same(await site.log.records('evidence.read'), []);
  t.has((await site.call(ana, path, { text: 'hunter2' })).json(), {
    matches: [{ offset: 7, after: ' patient_id=[masked]' }],
  });
  t.has(await site.log.records('evidence.read'), [
    { by: { sub: 'ana' }, artifact: 'core.1', purpose: 'search', class: 'health' },
  ]);

  const env = { ...process.env, CUSTOS_TOKEN: ana, CUSTOS_CONSOLE: site.url() };
  const run = (...args) => custos(['evidence', 'search', incident, ...args], { env });
  const [found, absent, named] = await Promise.all([
    run('hunter2'),
    run('Hunter2'),
    run('hunter2', '--artifact', 'output.log', '--json'),
  ]);
  t.match(found, {
    code: 0,
    stdout: /^ARTIFACT .*\ncore.1 +7 +- +utf8 +·\]0;x· «hunter2» .*\ncheckpoint.tar +0 +- +utf16le +«hunter2»\n$/,
  });
  t.match(absent, { code: 1, stdout: /^No match in 2 artifacts/ });
  t.has(named.lines(), [{ incident, artifact: 'output.log', offset: 0 }]);
  t.notMatch(site.log.lines().join(), /hunter2/i);
});

t.test('findings are masked and bounded, and what was cut short is told', async (t) => {
  const tar = await tarOf([
    ['tmp/tool', 'x'],
    ['tmp/link', undefined, { type: 'symlink', linkname: '/etc' }],
    ['tmp/cut', 'x'.repeat(2000)],
  ]);
  const incident = await site.incident(
    {
      'processes.json': JSON.stringify({
        processes: [
          { pid: 1, name: 7, command: ['pay', '4111', '1111', '1111', '1111', 'patient_id=7'], environment: ['KEY=x'] },
        ],
      }),
      'sockets.json': '{"sockets":[{"proto',
      'rootfs-diff.tar': tar.subarray(0, 2500),
      'tmpfs.tar': await tarOf(Array.from({ length: MAX_ROWS + 10 }, (_, n) => [`dev/shm/${n}`, ''])),
      'deleted.files': '["/patient_id/7"]',
    },
    { class: 'health' },
  );
  await site.grant(ana, incident);
  const get = async (name) => (await site.call(ana, `/v1/incidents/${incident}/${name}`)).json();
  t.same(await get('processes'), {
    rows: [{ pid: 1, command: ['pay **** **** **** 1111 patient_id=[masked]'] }],
    truncated: false,
  });
  t.match(await get('connections'), { rule: 'unreadable', message: /cut short/ });
  const { rows, truncated } = await get('files');
  t.same([rows.length, truncated], [MAX_ROWS, true]);
  t.has(rows.slice(0, 5), [
    { path: '/patient_id/[masked]', change: 'removed' },
    { path: '/tmp/tool', change: 'written', size: 1 },
    { path: '/tmp/link', link: '/etc' },
    { path: '/tmp/cut' },
    { path: '/dev/shm/0', change: 'in memory' },
  ]);
});
