import fc from 'fast-check';
import t from 'tap';
import { decisionsOverTime, incidentById, listIncidents, recordById } from '../../../console/cases/queries.js';
import { MAX_NODES } from '../../../console/cases/timeline/graph.js';
import { formatTime, now } from '../../../core/clock.js';
import { sha256 } from '../../../core/ids.js';
import { casesOf, decision, idsIn, named } from '../../support/cases.js';
import { failure } from '../../support/scratch.js';

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const signal = (more) => ({
  type: 'signal',
  detector: 'falco',
  severity: 'high',
  workload: 'shop',
  received: formatTime(now()),
  ...more,
});
const opened = (incident, more) => ({
  type: 'incident.opened',
  incident,
  cause: 'request',
  tier: 'full',
  workload: 'shop',
  contain: [],
  signalled: formatTime(now()),
  received: formatTime(now()),
  ...more,
});
const bases = ({ entries }) => entries.map(({ basis, strength }) => `${basis} ${strength}`);

t.test('each key finds its records, however it is spelled', async (t) => {
  const cases = casesOf(t);
  const own = decision('ana', { device: 'd1', source: '2001:db8::1', workload: 'billing' });
  const [id] = await cases.write('gateway', [own, decision('bo')]);
  for (const start of [
    ['principal', 'ana'],
    ['session', own.session],
    ['trace', own.trace.toUpperCase()],
    ['token', own.token.toUpperCase()],
    ['device', 'd1'],
    ['address', '2001:0DB8:0::1'],
    ['workload', 'billing'],
    ['record', id],
  ])
    t.same(idsIn(await cases.timeline(start)), [id], start[0]);
  t.same(idsIn(await cases.timeline(['principal', "ana' OR 1=1 --"])), []);
  t.match(await failure(() => cases.timeline(['record', 'gateway-99'])), {
    code: 'USAGE',
    message: /no record "gateway-99"/,
  });
});

t.test('links cross sessions, and each says what it rests on', async (t) => {
  const cases = casesOf(t);
  const ids = await cases.write('gateway', [
    decision('ana', { device: 'd1' }),
    decision(undefined, { token: sha256('ana'), verdict: 'deny' }),
    decision('ana', { session: 's2', token: sha256('2') }),
    decision('bo', { device: 'd1' }),
    decision('svc', { actors: [named('bo')] }),
    decision('ana', { principal: named('ana', 'https://other.example'), token: sha256('3') }),
    decision('neighbour'),
  ]);
  const story = await cases.timeline(['record', ids[0]]);
  t.same(idsIn(story), ids.slice(0, 5), "neither another issuer's namesake nor a neighbour at the address");
  t.same(
    story.entries.map(({ basis }) => basis),
    ['start', 'token', 'principal', 'device', 'principal'],
  );
  t.has(
    story.links.find(({ value }) => value === 'svc'),
    { basis: 'actor', record: ids[4], why: `bo acts for it in ${ids[4]}` },
  );
  t.has(story.links.at(-1), { kind: 'address', strength: 'weak', followed: false });
  t.same(bases(await cases.timeline(['record', ids[0]], { links: 'hints' })).slice(5), [
    'address weak',
    'address weak',
  ]);
  t.same(idsIn(await cases.timeline(['record', ids[0]], { links: 'none' })), [ids[0]]);
  t.same(idsIn(await cases.timeline(['principal', 'svc'])), ids.slice(0, 5), 'the actor chain leads both ways');

  const { nodes, edges } = story.graph;
  const value = (id) => nodes.find((node) => node.id === id).value;
  const drawn = edges.map(({ from, to, basis, strength }) => `${value(from)} ${basis} ${value(to)} ${strength}`);
  const wanted = [
    'bo actor svc strong',
    'ana device d1 strong',
    'bo device d1 strong',
    'ana session s2 strong',
    `s2 token ${sha256('2')} strong`,
    'ana address 198.51.100.1 weak',
    'ana workload shop strong',
  ];
  t.same(
    wanted.filter((edge) => !drawn.includes(edge)),
    [],
  );
});

t.test('what many share leads nowhere', async (t) => {
  for (const [kind, shared] of Object.entries({
    device: { device: 'kiosk' },
    session: { session: '1' },
    principal: { actors: [named('front-end')] },
  })) {
    const cases = casesOf(t);
    const [own] = await cases.write(
      'gateway',
      times(5, (n) => decision(`user-${n}`, shared)),
    );
    const story = await cases.timeline(['principal', 'user-0']);
    t.same(idsIn(story), [own], kind);
    t.match(
      story.links.find((link) => link.kind === kind && !link.followed),
      { strength: 'weak', why: /5 principals/ },
    );
  }
  const cases = casesOf(t);
  const refused = await cases.write(
    'gateway',
    times(5, (n) => decision(undefined, { token: sha256('undefined'), source: `10.0.0.${n}` })),
  );
  t.same(idsIn(await cases.timeline(['record', refused[0]])), [refused[0]], 'a wrong token that many send');
});

t.test('a flood of like requests does not hide the one that links', async (t) => {
  const cases = casesOf(t);
  const flood = (verdict) => times(1100, () => decision('ana', { verdict }));
  const [, other] = await cases.write('gateway', [
    decision('ana', { device: 'd1' }),
    decision('bo', { device: 'd1' }),
    ...flood('allow'),
    ...flood('deny'),
  ]);
  t.same(idsIn(await cases.timeline(['principal', 'ana'], { having: [{ kind: 'principal', value: 'bo' }] })), [other]);
});

t.test('an alert that names nobody leads to somebody only on stated grounds', async (t) => {
  const chosen = { traceFrom: 'client', trace: 'c'.repeat(32) };
  for (const [name, own, others, alert, expected] of [
    ['having been there is not enough', {}, {}, {}, undefined],
    ['nor is one sign', { verdict: 'deny' }, {}, {}, undefined],
    ['nor are signs that others show too', { verdict: 'deny', risk: 90 }, { verdict: 'deny', risk: 90 }, {}, undefined],
    ['nor is a shared address', {}, {}, { addresses: ['198.51.100.1'] }, undefined],
    ['nor a trace id that others sent too', chosen, chosen, { trace: chosen.trace }, undefined],
    ['two signs', { verdict: 'deny', risk: 90 }, { verdict: 'deny' }, {}, 'workload inferred'],
    [
      'an address of their own',
      { source: '203.0.113.6' },
      {},
      { addresses: ['10.0.0.5', '203.0.113.6'] },
      'workload inferred',
    ],
    [
      'an address alone',
      { source: '203.0.113.6' },
      {},
      { addresses: ['203.0.113.6'], workload: undefined },
      'address weak',
    ],
    ['the only caller', {}, { workload: 'billing' }, {}, 'workload inferred'],
    ['a trace id that they chose', chosen, {}, { trace: chosen.trace }, 'trace weak'],
    ["a gateway's trace id", { trace: chosen.trace }, {}, { trace: chosen.trace }, 'token strong'],
    ['a name', {}, {}, { principal: { sub: 'ana' } }, 'principal strong'],
  ]) {
    const cases = casesOf(t);
    const [request] = await cases.write('gateway', [
      decision('ana', own),
      decision('bo', others),
      decision('cy', others),
    ]);
    const [id] = await cases.write('worker', [signal(alert)]);
    const story = await cases.timeline(['record', id]);
    t.same([idsIn(story), bases(story).at(-2)], [expected ? [request, id] : [id], expected], name);
    if (!expected) t.match(story.notes.join(), /nobody stands out among 3 callers of shop/);
  }
});

t.test("an alert's address that singles nobody out is a hint", async (t) => {
  const cases = casesOf(t);
  await cases.write('gateway', [decision('ana', { source: '203.0.113.6', workload: 'billing' })]);
  const [id] = await cases.write('worker', [signal({ addresses: ['203.0.113.6'] })]);
  t.same(bases(await cases.timeline(['record', id])), ['start strong']);
  t.same(bases(await cases.timeline(['record', id], { links: 'hints' })), ['address weak', 'start strong']);
});

t.test('incidents bring their steps, and neither their other causes nor their investigators', async (t) => {
  const cases = casesOf(t);
  const [own, strangers] = await cases.write('gateway', [
    decision('ana', { tier: 'targeted' }),
    decision('bo', { tier: 'targeted' }),
    decision('responder'),
  ]);
  const steps = await cases.write('worker', [
    opened('batch', { tier: 'targeted', decision: strangers, decisions: [strangers, own] }),
    { type: 'revoked', incident: 'batch', token: sha256('ana') },
    { type: 'of.a.later.release', incident: 'batch' },
  ]);
  const [alert] = await cases.write('worker', [signal()]);
  const custody = await cases.write('console', [{ type: 'access.granted', incident: 'batch', by: named('responder') }]);
  const story = await cases.timeline(['principal', 'ana']);
  t.same(idsIn(story), [own, ...steps, ...custody]);
  t.has(
    story.links.find(({ value }) => value === alert),
    { followed: false, basis: 'workload' },
    'an alert nearby is a hint',
  );
  t.same(idsIn(await cases.timeline(['incident', 'batch'])), [own, strangers, ...steps, ...custody]);
  t.equal((await cases.timeline(['principal', 'responder'])).entries.length, 1);
});

t.test('identities are followed for a day around an incident, and its custody for ever', async (t) => {
  const cases = casesOf(t);
  const old = formatTime(now() - 3 * 86_400_000);
  const [request] = await cases.write('gateway', [decision('ana')]);
  const [step] = await cases.write('worker', [opened('i', { principal: named('ana'), received: old })]);
  const [custody] = await cases.write('console', [{ type: 'access.granted', incident: 'i' }]);
  t.same(idsIn(await cases.timeline(['incident', 'i'])), [step, custody]);
  t.same(idsIn(await cases.timeline(['incident', 'i'], { until: formatTime(now() + 1000) })), [step, request, custody]);
});

t.test('order is uncertain between close times of different clocks, unless one record caused the other', async (t) => {
  const cases = casesOf(t);
  const at = (ms) => formatTime(Date.UTC(2026, 0, 5) + ms);
  const note = (ms, more) => ({ type: 'note', device: 'd', at: at(ms), ...more });
  const [a0, a1, a2, a3, a4] = await cases.write('a', [note(0), note(1), note(5000), note(9000), note(20_000)]);
  const [b0, b1, b2, b3] = await cases.write('b', [
    note(100),
    note(5010, { decision: a2 }),
    note(7000, { decision: a3 }),
    signal({ device: 'd', sourceTime: at(19_000), received: at(25_000) }),
  ]);
  const expected = {
    [a0]: [b0],
    [a1]: [b0],
    [b0]: [a0, a1],
    [a2]: [],
    [b1]: [],
    [b2]: [a3],
    [a3]: [b2],
    [a4]: [b3],
    [b3]: [a4],
  };
  const { entries } = await cases.timeline(['device', 'd']);
  t.strictSame(
    entries.map(({ id, uncertain }) => [id, uncertain]),
    Object.entries(expected),
  );
  t.has(entries.at(-1), { time: at(25_000), sourceTime: at(19_000), received: at(25_000), clock: 'b' });
  t.same((await cases.timeline(['device', 'd'], { skewMs: 50 })).entries[0].uncertain, []);
  const first = await cases.timeline(['device', 'd'], { limit: 2 });
  const second = await cases.timeline(['device', 'd'], { limit: 1, after: first.next });
  t.same([first.entries[1].uncertain, second.entries[0].uncertain], [[b0], [a0, a1]], 'also across pages');
});

t.test('pages of any size, in either direction, give each record once', async (t) => {
  const cases = casesOf(t);
  const make = (n) => decision(`user-${n % 2}`, { verdict: n % 3 ? 'allow' : 'deny', at: formatTime(1e12 + (n % 7)) });
  const written = [];
  for (const writer of ['a', 'b'])
    written.push(...(await cases.write(writer, times(60, make))).map((id, n) => ({ id, n })));
  const query = fc.record({
    limit: fc.integer({ min: 1, max: 70 }),
    newestFirst: fc.boolean(),
    verdict: fc.constantFrom('allow', 'deny'),
    start: fc.constantFrom(undefined, ['principal', 'user-0'], ['workload', 'shop']),
  });
  await t.resolves(
    fc.assert(
      fc.asyncProperty(query, async ({ start, ...given }) => {
        const got = [];
        for (let after, page; !page || page.next; after = page.next) {
          page = await cases.timeline(start, { ...given, after });
          got.push(...idsIn(page));
        }
        const kept = written.filter(
          ({ n }) => make(n).verdict === given.verdict && (start?.[0] !== 'principal' || n % 2 === 0),
        );
        return (
          String(given.newestFirst ? got.reverse() : got) ===
          String(kept.sort((a, b) => (a.n % 7) - (b.n % 7)).map(({ id }) => id))
        );
      }),
      { seed: 7, numRuns: 30 },
    ),
  );
  for (const bad of [{ limit: 0 }, { limit: 1e6 }, { limit: Number.NaN }, { after: 'x' }, { since: '5' }])
    t.has(await failure(() => cases.timeline(undefined, bad)), { code: 'USAGE' });
});

t.test('limits are kept and told of', async (t) => {
  const cases = casesOf(t);
  await cases.write(
    'gateway',
    times(300, (n) => decision('ana', { token: sha256(String(n)) })),
  );
  const { entries, notes, graph } = await cases.timeline(['principal', 'ana'], { limit: 500 });
  t.same([entries.length, graph.nodes.length, graph.truncated], [300, MAX_NODES, true]);
  t.match(notes, [/Only the first 64 token links/]);
});

t.test("the console's queries", async (t) => {
  const cases = casesOf(t);
  const [id] = await cases.write('gateway', [decision('ana'), decision('ana', { verdict: 'deny' })]);
  await cases.write('gateway-b', [decision('bo')]);
  await cases.write('worker', [
    ...times(3, (n) => opened(`i${n}`, { workload: n === 1 ? 'billing' : 'shop' })),
    { type: 'contained', incident: 'i0', at: formatTime(now() - 1000), action: 'kill', by: 'guard' },
    { type: 'incident.closed', incident: 'i0', status: 'partial', missing: [] },
  ]);
  const index = await cases.index();
  const range = { since: formatTime(now() - 7_200_000), until: formatTime(now()) };
  const buckets = decisionsOverTime(index, { ...range, minutes: 5 });
  const sum = (verdict) => buckets.reduce((total, bucket) => total + bucket[verdict], 0);
  t.same([buckets.length, sum('allow'), sum('deny'), buckets[0].allow], [25, 2, 1, 0]);
  t.has(await failure(() => decisionsOverTime(index, { ...range, since: '2020-01-01T00:00:00Z', minutes: 1 })), {
    code: 'USAGE',
  });
  t.has(recordById(index, id), { id, principal: { sub: 'ana' } });
  t.same(
    [recordById(index, 'gateway-9'), recordById(index, '../x'), incidentById(index, 'i9')],
    [undefined, undefined, undefined],
  );
  t.has(incidentById(index, 'i0').summary, { status: 'partial', contained: true });
  const listed = (query) => listIncidents(index, query).incidents.map(({ id }) => id);
  t.same(
    [listed({ limit: 2 }), listed({ after: listIncidents(index, { limit: 2 }).next }), listed({ workload: 'shop' })],
    [['i2', 'i1'], ['i0'], ['i2', 'i0']],
  );
});
