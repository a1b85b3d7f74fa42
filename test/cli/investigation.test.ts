import { once } from 'node:events';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import t from 'tap';
import { Progress } from '../../cli/progress.js';
import { casesOf, decision } from '../support/cases.js';
import { MAIN, spawnPlain } from '../support/custos.js';
import { ROOT } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';

const INCIDENT = '20261221-072831-2ca2fc8d9640';

t.test("a real worker's incident, in full and as a timeline", async (t) => {
  const folder = scratch(t);
  cpSync(join(ROOT, 'test/fixtures/v1'), folder, { recursive: true });
  const { custos } = casesOf(t, folder);
  const [whole, one, list, story] = await Promise.all([
    custos('incidents', INCIDENT),
    custos('incidents', INCIDENT, '--json'),
    custos('incidents', '--json'),
    custos('timeline', INCIDENT),
  ]);
  t.match(
    whole.stdout,
    /gateway-17 +deny GET \/admin\/export.*frozen .* 22.1 ms +sigstop, window 5000 ms.*contained .* kill, by the worker.*core.13341 +86,016/s,
  );
  const { records, ...summary } = one.lines()[0];
  t.strictSame([summary, records.length], [list.lines()[1], 15]);
  t.match(
    story.stdout,
    /^TIME .*gateway-17 +2 cause +deny .* policy fad22ba5\n.*full capture of shop, caused by gateway-17, then kill/s,
  );
  t.match(story.stdout, /gateway-16 +3 address\?\? .*\n3 +address 127.0.0.1 +2 +weak +requests without an identity/s);
});

t.test('what strangers wrote stays text in every format', async (t) => {
  const cases = casesOf(t);
  const nasty = '=\u001b[2J\n\u202e';
  await cases.write('gateway', [
    decision('ana', { resource: nasty, device: nasty }),
    decision(nasty, { device: nasty, verdict: 'deny' }),
  ]);
  const [table, denied, why, csv, ocsf] = await Promise.all([
    cases.custos('timeline', '--principal', 'ana'),
    cases.custos('timeline', '--session', 'session-ana', '--workload', 'shop', '--verdict', 'deny', '--json'),
    cases.custos('timeline', 'gateway-2', '--why'),
    cases.custos('log', '--format', 'csv', '--type', 'decision'),
    cases.custos('log', '--format', 'ocsf'),
  ]);
  for (const { code, stdout, stderr } of [table, denied, why, csv, ocsf])
    t.same([code, stderr, /[^\P{C}\r\n]/u.test(stdout), stdout.includes('\n\\u202e')], [0, '', false, false]);
  t.match(table.stdout, 'GET =\\u001b[2J\\u000a\\u202e  ana');
  t.has(denied.lines(), [{ id: 'gateway-2', device: nasty, timeline: { basis: 'device', strength: 'strong' } }]);
  t.match(why.stdout, /^LINK .*same device as gateway-2.*\nHINT /s);
  t.has(parse(csv.stdout, { columns: true }), [
    { id: 'gateway-1', principal: 'ana', resource: "'=\\u001b[2J\\u000a\\u202e" },
    { verdict: 'deny' },
  ]);
  t.same(
    ocsf.lines().map(({ type_uid }) => type_uid),
    [99, 600302, 600302, 99],
  );
});

t.test("an incident is found by its requests' principal, and tells its custody in words", async (t) => {
  const cases = casesOf(t);
  const decisions = await cases.write('gateway', [decision('ana'), decision('mallory', { trace: 'f'.repeat(32) })]);
  const [incident, at] = [INCIDENT, '2026-12-21T07:28:31.000000Z'];
  const [sha256, by, approvedBy] = ['a'.repeat(64), { sub: 'olga' }, { sub: 'bo' }];
  await cases.write('worker', [
    {
      type: 'incident.opened',
      incident,
      tier: 'targeted',
      cause: 'request',
      decisions,
      signalled: at,
      received: at,
      contain: [],
    },
    { type: 'artifact.sealed', incident, artifact: 'requests.jsonl', size: 1, sha256 },
  ]);
  await cases.write('console', [
    { type: 'legalhold.placed', incident, by, reason: 'Doe' },
    { type: 'legalhold.lifted', incident, by, approvedBy, reason: 'settled' },
    { type: 'evidence.released', incident, by, approvedBy, reason: 'police', recipient: 'age1x' },
    {
      type: 'evidence.deleted',
      incident,
      by,
      approvedBy,
      reason: 'done',
      artifacts: [{ name: 'requests.jsonl', sha256 }],
    },
  ]);
  const [whole, ...lists] = await Promise.all([
    cases.custos('incidents', incident),
    cases.custos('incidents', '--principal', 'mallory', '--trace', 'f'.repeat(32)),
    cases.custos('incidents', '--principal', 'bo'),
  ]);
  t.same(
    lists.map(({ stdout }) => stdout.includes(incident)),
    [true, false],
  );
  t.match(
    whole.stdout,
    /a{64} +deleted\n.*olga places a legal hold: Doe.*olga lifts.*bo: police \(encrypted to age1x\).*olga deletes requests.jsonl, approved by bo: done/s,
  );
  t.notMatch(whole.stdout, '{');
});

t.test('an imported file is covered by verify', async (t) => {
  const { custos } = casesOf(t);
  const examples = join(ROOT, 'examples/imports');
  t.match(await custos('import', join(examples, 'vpn.csv'), '--mapping', join(examples, 'vpn.yaml'), '--name', 'vpn'), {
    code: 0,
    stdout: /^Imported 3 events of vpn/,
  });
  const [verified, story] = await Promise.all([custos('verify'), custos('timeline', '--device', 'laptop-jose')]);
  t.match(verified, { code: 0, stdout: /^importer: OK/ });
  t.match(story.stdout, /10:20:45.000Z .* vpn: connect, second attempt +josé from 198.51.100.40/);
});

t.test('bad usage', async (t) => {
  const cases = casesOf(t);
  await cases.write('gateway', []);
  const refusals = [
    [['timeline', INCIDENT], /no incident .* "custos incidents"/],
    [['incidents', 'nope'], /no incident "nope"/],
    [['timeline', '--token', 'eyJ.secret'], /^(?!.*secret)--token takes the SHA-256/],
    [['timeline', '--skew', '5'], /with its unit/],
    [['log', '--format', 'csv', '--json'], /not both/],
  ];
  await Promise.all(
    refusals.map(async ([args, stderr]) => t.match(await cases.custos(...args), { code: 2, stdout: /^$/, stderr })),
  );
});

t.test('log --follow prints the last records, then new ones and new logs, until it is stopped', async (t) => {
  const cases = casesOf(t);
  const small = { segmentBytes: 4096 };
  const before = await cases.write('gateway', [decision('ana'), decision('ana')]);
  const child = spawnPlain(process.execPath, [MAIN, 'log', '-f', '--last', '1', '--principal', 'ana'], {
    cwd: cases.folder,
  });
  t.teardown(() => child.kill());
  let said = '';
  child.stdout.on('data', (text) => {
    said += text;
  });
  const expected = before.slice(1);
  const printed = () => until('the records', () => said.includes(`${expected.at(-1)} `));
  for (const writer of ['gateway', 'gateway', 'gateway-b']) {
    await printed();
    expected.push(
      ...(
        await cases.write(writer, [decision('bo'), ...Array.from({ length: 9 }, () => decision('ana'))], small)
      ).slice(1),
    );
  }
  await printed();
  child.kill('SIGINT');
  t.same([await once(child, 'close'), said.match(/gateway\S+/g)], [[0, null], expected]);
});

t.test('progress shows only on a terminal, and only for long work', async (t) => {
  for (const [isTTY, expected] of [
    [true, ['\rIndexing a\\u001b: 2,500 [######                  ] 25%\x1b[K', '\r\x1b[K']],
    [false, []],
  ]) {
    const written = [];
    let time = 0;
    const progress = new Progress({ isTTY, write: (text) => written.push(text) }, () => time);
    for (time of [100, 500, 510]) progress.show('Indexing a\x1b', time * 5, () => 10_000);
    progress.clear();
    t.same(written, expected);
  }
});
