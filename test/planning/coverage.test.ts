import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { measureCoverage } from '../../planning/coverage/coverage.js';
import { DistinctTimes } from '../../planning/coverage/distinct.js';
import { chooseMapping } from '../../planning/coverage/load-mapping.js';
import { SHIPPED } from '../../planning/coverage/shipped.js';
import { byElement, scorePercent, timeResolution, WEIGHTS } from '../../planning/coverage/weights.js';
import { failure, scratch } from '../support/scratch.js';

const MAPPING = {
  identity: ['user'],
  identityAttributes: ['role'],
  action: ['method'],
  resource: ['path'],
  riskContext: ['score', 'geo'],
  verdict: ['result'],
  time: ['when'],
};
const CSV = `when,user,role,method,path,score,geo,result
1,ana,admin,GET,/a,0,NL,allow
1,José,,POST,"/b,c",,NL,deny
2,10.0.0.1:443,user,GET,/c,-,NL,allow
3,bo,user,GET,/d,?,,
`;
const COMPLETENESS = [0.75, 0.75, 1, 1, 0.5, 0.75, 0.666666666667];

const scoreOf = (t, content, mapping = MAPPING) =>
  measureCoverage(join(scratch(t, { events: content }), 'events'), mapping ?? undefined, WEIGHTS.reference, t.error);
const completenessOf = ({ elements }) => Object.values(elements).map(({ completeness }) => completeness);

t.test("the paper's completeness figures give its scores", async (t) => {
  const sources = {
    lanl: [1, 1, 1, 1, 0.5, 1, 0],
    cert: [1, 1, 1, 1, 0.7, 0, 0],
    nsl: [0, 0, 1, 1, 0.5, 0, 0],
    unsw: [0, 0, 0.46, 1, 0.5, 0, 0],
    cic: [0, 0, 0, 1, 0.4, 0, 0],
  };
  const scores = (name) =>
    Object.values(sources).map((each) =>
      Number(
        scorePercent(
          byElement((_, n) => each[n]),
          WEIGHTS[name],
        ).toFixed(2),
      ),
    );
  t.same(scores('reference'), [75, 64, 30, 24.6, 18]);
  t.same(scores('no-time'), [88.24, 75.29, 35.29, 28.94, 21.18]);
  t.same(scores('equal'), [78.57, 67.14, 35.71, 28, 20]);
  t.same(scores('identity-heavy'), [80, 72, 20, 15.95, 11.5]);
  t.same(scores('risk-heavy'), [65, 63, 35, 30.95, 23.5]);
  t.equal(timeResolution(1_260_239, 732_011).toFixed(6), '0.580851');
  t.equal(timeResolution(1_051_430_459, 5_011_198).toFixed(6), '0.004766');
  t.same([timeResolution(1, 1), timeResolution(9, 1), timeResolution(9, 0), timeResolution(9, 9)], [0, 0, 0, 1]);
});

t.test('a source is scored element by element, and the largest gain comes first', async (t) => {
  const coverage = await scoreOf(t, CSV);
  t.same(completenessOf(coverage), COMPLETENESS);
  t.has(coverage, { events: 4, scorePercent: 73.75, withoutTimeCreditPercent: 63.75, timestamps: { distinct: 3 } });
  t.has(coverage.gains[0], { element: 'riskContext', fields: ['score'], points: 7.5 });
  t.equal(
    coverage.gains.reduce((sum, { points }) => sum + points, coverage.scorePercent),
    100,
  );
  t.match(coverage.notes, [/1 event is a bare address/]);
  const { gains } = await scoreOf(t, CSV, { ...MAPPING, verdict: undefined });
  t.strictSame([gains[0].element, gains[0].fields, gains[0].points], ['verdict', [], 15]);
});

t.test('a CSV scores the same however it was saved', async (t) => {
  const utf16 = Buffer.from(`\uFEFF${CSV.replaceAll('\n', '\r\n')}`, 'utf16le');
  const forms = {
    'a BOM and CRLF': `\uFEFF${CSV.replaceAll('\n', '\r\n')}`,
    'CR alone': CSV.replaceAll('\n', '\r'),
    'UTF-16': utf16,
    'UTF-16, big end first': Buffer.from(utf16).swap16(),
    'Latin-1': Buffer.from(CSV, 'latin1'),
    gzip: gzipSync(CSV),
    semicolons: `sep=;\n${CSV.replaceAll(',', ';')}`,
    tabs: CSV.replaceAll(',', '\t'),
    'spaces and capitals': CSV.replaceAll(',', ', ').toUpperCase(),
    'a title, blank rows and a comment': `"Events\n\n${CSV}\n,,,,,,,\n# the end`,
    'joined files': CSV.replace('\n2,', `\n${CSV.split('\n')[0]}\n2,`),
    'a short last row': CSV.replace(/,,\n$/, ''),
  };
  for (const [name, content] of Object.entries(forms))
    t.same(completenessOf(await scoreOf(t, content)), COMPLETENESS, name);
  const [header, ...rows] = CSV.split('\n');
  const bare = rows.join('\n');
  for (const content of [bare, CSV, `Events,,,,,,,\n${bare}`, bare.replace('admin', '"ad\nmin"'), rows.join(',\n')])
    t.same(completenessOf(await scoreOf(t, content, { ...MAPPING, columns: header.split(',') })), COMPLETENESS);
});

t.test('JSON Lines are read by path, and false and 0 are values', async (t) => {
  const lines = [
    { kind: 'a', user: { name: 'ana', roles: ['x'] }, ok: false, risk: 0, day: 1, clock: 1 },
    { kind: 'a', 'user.name': 'bo', user: { roles: [] }, ok: null, risk: { level: '' }, day: 1, clock: 2 },
    { kind: 'b' },
  ];
  const coverage = await scoreOf(t, `\n${lines.map((line) => JSON.stringify(line)).join('\r\n\r\n')}`, {
    where: { kind: 'a' },
    identity: ['user.name'],
    identityAttributes: ['user.roles'],
    action: ['constructor'],
    riskContext: ['risk'],
    verdict: ['ok'],
    time: ['day', 'clock'],
  });
  t.same(completenessOf(coverage), [1, 0.5, 0, 0, 0.5, 0.5, 1]);
  t.match(coverage.notes, [/No event has a value in "constructor"/]);
});

t.test('rows that span chunks are all counted, and an error far down names its line', async (t) => {
  const rows = Array.from({ length: 9000 }, (_, n) => `${n},é${n},r,GET,/a,1,NL,allow\r\n`).join('');
  const long = `title\r\n${CSV.split('\n')[0]}\r\n${rows}`;
  t.has(await scoreOf(t, long), { events: 9000, scorePercent: 100, gains: [] });
  t.match((await failure(() => scoreOf(t, `${long}1,2,3,4,5,6,7,8,9`))).message, /events:9003: this row has 9 cells/);
});

t.test('what cannot be scored is refused, with the place and the cure', async (t) => {
  const huge = 2 ** 20 + 2 ** 17;
  const cases = [
    ['', /is empty/],
    [CSV.split('\n')[0], /no rows below/],
    [CSV.replace('user', 'usr'), /:1: there is no column "user". Did you mean "usr"/],
    [CSV.replace('geo', 'geo,User'), /:1: two columns are named "user"/],
    [`${CSV}4,"open\n5,bo`, /:6: .*unclosed quote/],
    [`${CSV}${','.repeat(huge)}`, /:6: this line is over/],
    [`{"a":1}\n{"a":"${'x'.repeat(huge)}`, /:2: this line is over/],
    ['{"a":1}\n\n{"a":', /:3: this is not a whole JSON object/],
    ['# notes\n{"a":1}', /:1: this is not a whole JSON object/],
    ['[\n{"a":1}]', /one JSON array/],
    [gzipSync(CSV).subarray(0, 40), /ends early/],
    [Buffer.from('PK\x03\x04\0\0\0\0'), /ZIP or Excel/],
    [`${CSV}\0`, /NUL/],
    [CSV, /needs a mapping.*Choose from: when, user/, null],
    ['{"a":1}', /no Custos decision/, null],
    [CSV, /none has the values/, { ...MAPPING, where: { user: 'cy' } }],
    [CSV, /:1: this row has 8 cells, but the mapping has 9/, SHIPPED.lanl],
  ];
  for (const [content, message, mapping] of cases)
    t.match(await failure(() => scoreOf(t, content, mapping)), { name: 'CustosError', message }, String(message));
});

t.test('distinct timestamps are exact when sorted or few, and otherwise close', async (t) => {
  const count = (times, limit?) => {
    const counter = new DistinctTimes(limit);
    for (const time of times) counter.add(String(time));
    return counter.result();
  };
  const sorted = Array.from({ length: 40_000 }, (_, n) => n >> 1);
  const shuffled = sorted.map((_, n) => (n * 7919) % 20_000);
  t.same(count(sorted, 10), { distinct: 20_000, exact: true });
  t.same(count(shuffled), { distinct: 20_000, exact: true });
  const { distinct, exact } = count(shuffled, 4000);
  t.ok(!exact && Math.abs(distinct - 20_000) < 1200, `${distinct}`);
});

t.test('a mapping is a file, a shipped one or pairs, and a wrong one names its line', async (t) => {
  const folder = scratch(t, {
    good: 'identity: user\nwhere: { code: 4624 }\n',
    bad: 'time: t\nverdikt: v\n',
    none: 'empty: x',
  });
  t.strictSame(chooseMapping(join(folder, 'good'), ['riskContext=a', 'riskContext = b=c']), {
    identity: ['user'],
    where: { code: '4624' },
    riskContext: ['a', 'b=c'],
  });
  t.throws(() => chooseMapping(join(folder, 'bad')), /bad:2: verdikt: unknown key. Did you mean "verdict"/);
  t.throws(() => chooseMapping(join(folder, 'none')), /no element has a field/);
  t.throws(() => chooseMapping('lnal'), /Did you mean "lanl"/);
  t.throws(() => chooseMapping(undefined, ['identiy=u']), /Did you mean "identity"/);
  t.throws(() => chooseMapping(undefined, ['identity']), /ELEMENT=FIELD/);
});

t.test("each shipped mapping reads made-up rows in its data set's layout", async (t) => {
  const row = (width, cells) => Array.from({ length: width }, (_, n) => cells[n + 1] ?? '').join();
  const samples = {
    cert: [
      'id,date,user,pc,activity\n{A1},01/02/2010 06:49:00,AB01,PC-1,Logon\n{A2},01/02/2010 06:50:00,CD02,PC-2,Logoff',
      [1, 0, 1, 1, 0, 0, 1],
    ],
    lanl: ['7,U1@D,U1@D,C1,C2,Kerberos,Network,LogOn,Success\n7,U2@D,U2@D,C1,C2,?,?,TGS,Fail', [1, 1, 1, 1, 0.5, 1, 0]],
    'nsl-kdd': [row(43, { 2: 'tcp', 3: 'http', 4: 'SF', 11: 0, 13: 0 }), [0, 0, 1, 1, 1, 0, 0]],
    'unsw-nb15': [
      'id,proto,service,state,ct_state_ttl,label\n1,tcp,-,FIN,0,0\n2,udp,dns,INT,2,1',
      [0, 0, 1, 0.5, 1, 0, 0],
    ],
    'unsw-nb15-raw': [
      [1, 2].map((n) => row(49, { 3: '192.0.2.1', 5: 'udp', 6: 'CON', 29: n, 37: 0 })).join('\n'),
      [0, 0, 1, 1, 1, 0, 1],
    ],
    'cic-ddos2019': [
      ' Destination IP, Protocol, Timestamp, Flow Packets/s, SYN Flag Count, RST Flag Count\n192.0.2.1,17,a,NaN,0,0\n192.0.2.1,6,b,NaN,1,0',
      [0, 0, 1, 1, 0.666666666667, 0, 1],
    ],
  };
  t.same(['custos', ...Object.keys(samples)], Object.keys(SHIPPED));
  for (const [name, [content, expected]] of Object.entries(samples))
    t.same(completenessOf(await scoreOf(t, content, chooseMapping(name))), expected, name);
});
