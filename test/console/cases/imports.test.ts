import { chmodSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { readMapping } from '../../../console/cases/imports/mapping.js';
import { importWithOwnLog } from '../../../console/cases/imports/own-log.js';
import { importPath } from '../../../console/cases/imports/store.js';
import { readTime } from '../../../console/cases/imports/times.js';
import { toOcsf } from '../../../console/cases/siem/ocsf.js';
import { sha256 } from '../../../core/ids.js';
import { casesOf, decision, named } from '../../support/cases.js';
import { logIn } from '../../support/logs.js';
import { ROOT } from '../../support/needs.js';
import { failure, writeFiles } from '../../support/scratch.js';

const example = (name) => readFileSync(join(ROOT, 'examples/imports', name), 'utf8');
const TIME = '2026-01-05T10:00:00Z';

function importing(t) {
  const cases = casesOf(t);
  return {
    ...cases,
    async add(content, mapping?) {
      writeFiles(cases.folder, { log: content, 'mapping.yaml': mapping ?? '' });
      const { dataDir, keysDir, folder } = cases;
      return importWithOwnLog({
        dataDir,
        keysDir,
        file: join(folder, 'log'),
        mapping: mapping && readMapping(join(folder, 'mapping.yaml')),
      });
    },
    events: async () => (await cases.timeline(undefined, { type: 'imported' })).entries.map(({ record }) => record),
  };
}

t.test('a file is kept under its hash, recorded in a log that verifies, and indexed again from those', async (t) => {
  const cases = importing(t);
  const content = example('sign-ins.jsonl');
  const { record } = await cases.add(content, example('sign-ins.yaml'));
  t.has(record, {
    id: 'importer-1',
    sha256: sha256(content),
    events: 3,
    format: 'jsonl',
    first: '2026-01-05T09:58:02.120000Z',
  });
  const stored = importPath(cases.dataDir, record.sha256);
  t.equal(readFileSync(stored, 'utf8'), content);
  t.has(await logIn(cases.folder, 'importer').verify(), { ok: true, uncovered: 0 });

  const story = await cases.timeline(['principal', 'report-tool']);
  t.has(story.entries[1], {
    sourceTime: '2026-01-05T10:01:40.007000Z',
    received: record.time,
    record: {
      action: 'token.exchange',
      principal: named('ana'),
      actors: [named('report-tool')],
      source: '203.0.113.66',
      seq: 2,
    },
  });
  rmSync(join(cases.dataDir, 'index'), { recursive: true });
  t.same(await cases.timeline(['principal', 'report-tool']), story);

  chmodSync(stored, 0o640);
  writeFileSync(stored, content.replace('ana', 'bob'));
  t.same(await cases.events(), []);
  t.match((await cases.index()).problems(), [/this is not the file that importer-1 recorded/]);
  await cases.add(content, 'fields: { time: published, principal: client.id, device: nowhere }');
  t.same(
    [(await cases.events()).map(({ principal }) => principal?.sub), (await cases.index()).problems()],
    [[undefined, 'report-tool', undefined], []],
    'importing again mends the file and replaces the mapping',
  );
});

t.test('an import as the first release recorded it is still read', async (t) => {
  const cases = importing(t);
  const content = example('vpn.csv');
  writeFiles(cases.dataDir, { [`imports/${sha256(content)}`]: content });
  const mapping = { fields: { time: ['Connected'], principal: ['User'] }, zone: '+01:00', skewMs: 30_000 };
  await cases.write('console', [{ type: 'import', sha256: sha256(content), name: 'vpn', format: 'csv', mapping }]);
  t.has((await cases.events())[1], {
    time: '2026-01-05T10:20:45.000000Z',
    principal: { sub: 'josé' },
    import: 'console-1',
  });
});

t.test("a log that names no issuer does not link one issuer's principal to another's", async (t) => {
  const cases = importing(t);
  await cases.add(`time,principal\n${new Date().toISOString()},ana`);
  await cases.write('gateway', [
    decision('ana'),
    decision(undefined, { principal: named('ana', 'https://other.example') }),
  ]);
  t.same(
    (await cases.timeline(['record', 'gateway-1'])).entries.map(({ record }) => record.principal),
    [{ sub: 'ana' }, named('ana')],
  );
});

t.test('tables are read as people save them', async (t) => {
  const plain = example('vpn.csv');
  for (const [name, content] of Object.entries({
    plain,
    'BOM and CRLF': `\uFEFF${plain.replaceAll('\n', '\r\n')}`,
    'UTF-16 with tabs': Buffer.from(`\uFEFF${plain.replace(/,(?! )/g, '\t')}`, 'utf16le'),
    semicolons: `sep=;\n${plain.replace(/,(?! )/g, ';')}`,
    'a title, empty rows and other capitals': `VPN report\n\n${plain.replace('User', ' USER ')}\n,,,,\n`,
  })) {
    const cases = importing(t);
    await cases.add(content, example('vpn.yaml'));
    const events = await cases.events();
    t.has(
      [events.length, events[1]],
      [
        3,
        {
          time: '2026-01-05T10:20:45.000000Z',
          skewMs: 31_000,
          principal: { sub: 'josé' },
          action: 'connect, second attempt',
        },
      ],
      name,
    );
  }
});

t.test('OCSF needs no mapping', async (t) => {
  const cases = importing(t);
  const ours = decision('ana', { id: 'gateway-1', time: TIME, device: 'd1' });
  const signIn = {
    class_uid: 3002,
    time: Date.parse(TIME) + 1,
    activity_name: 'Logon',
    user: { name: 'bo' },
    session: { uid: 's9' },
    src_endpoint: { ip: '::ffff:10.0.0.1' },
  };
  t.has(await cases.add(JSON.stringify([toOcsf(ours), signIn], null, 2)), { record: { format: 'ocsf' } });
  const { principal, session, device, source, trace, workload, action, resource } = ours;
  t.has(await cases.events(), [
    { principal, session, device, source, trace, workload, action, resource },
    { principal: { sub: 'bo' }, session: 's9', source: '10.0.0.1', action: 'Logon' },
  ]);
});

t.test('times', async (t) => {
  for (const given of [
    TIME,
    '2026-01-05 11:00:00+01',
    '2026-01-05T02:00:00.000-0800',
    '2026/01/05 10:00 UTC',
    '1767607200',
    '1767607200000',
    '1767607200000000000',
  ])
    t.has(readTime(given, undefined), { time: '2026-01-05T10:00:00.000000Z' }, given);
  for (const given of [
    '01/02/2026 10:00',
    '2026-02-30T10:00:00Z',
    '2026-01-05T10:00:00',
    '2026-01-05',
    '20260105',
    '20260105100000',
    '45000.5',
    '0',
  ])
    t.type(readTime(given, undefined), 'string', given);
});

t.test('a bad file is refused whole, with its line and the cure', async (t) => {
  const good = JSON.stringify({ time: TIME, principal: 'ana' });
  for (const [content, message, mapping] of [
    ['', /holds no events/],
    [`${good}\n\n{"time":`, /log:3: this is not valid JSON/],
    [`# sign-ins\n${good}`, /log:1: this is not valid JSON/],
    [`${good}\n4`, /log:2: this is not a JSON object/],
    [`${good}\n{"principal":"bo"}`, /log:2: this event has no "time"/],
    [`{"time":"${TIME}","principal":{"id":1}}`, /log:1: "principal" holds a list or an object/],
    [`{"time":"${TIME}","principal":12345678901234567891}`, /log:1: .*cannot be read exactly/],
    [`{"time":"${TIME}","principal":"${'x'.repeat(1025)}"}`, /log:1: the principal is longer/],
    [`{"time":"${TIME}","token":"eyJ.secret"}`, /^(?!.*secret).*log:1: the token is not a SHA-256/],
    [`{"time":"${TIME}","user":"ana"}`, /no timeline could find one/],
    ['when,principal\n1,2', /log:1: no header names the column "time"/],
    ['title\ntime,principal\n2026-01-05 10:00,ana', /log:3: .*has no zone. Add "zone: UTC"/],
    [`time,principal\n${TIME},ana,extra`, /log:2: this row has 3 cells/],
    [`time,principal\n${TIME},"ana`, /log:2: this is not valid CSV/],
    [`time,principal,Principal\n${TIME},a,b`, /log:1: two columns are named/],
    [good, /mapping.yaml:2: fields.principle: unknown key. Did you mean "principal"/, 'fields:\n  principle: user'],
    [good, /the mapping names no time/, 'fields: { principal: principal }'],
  ]) {
    const cases = importing(t);
    t.match(
      [await failure(() => cases.add(content, mapping)), existsSync(cases.dataDir)],
      [{ message }, false],
      String(message),
    );
  }
});
