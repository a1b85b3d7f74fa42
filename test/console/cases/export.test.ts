import { randomBytes } from 'node:crypto';
import {
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { generateIdentity, identityToRecipient } from 'age-encryption';
import t from 'tap';
import { requireRoomFor } from '../../../cli/client.js';
import { statementOf } from '../../../console/cases/bundle/manifest.js';
import { MAX_REFUSALS, MAX_RELATED, relatedTo } from '../../../console/cases/bundle/related.js';
import { MAX_HELD_BYTES } from '../../../console/cases/bundle/unpack.js';
import { verifyCase } from '../../../console/cases/bundle/verify.js';
import { formatTime } from '../../../core/clock.js';
import { newId, sha256 } from '../../../core/ids.js';
import { keepVersion } from '../../../engines/archive.js';
import { policyVersion } from '../../../engines/version.js';
import { newSigner, readSigner, readVerifierKey, signNote } from '../../../recorder/keys.js';
import { tarOf, untar } from '../../support/archives.js';
import { casesOf, decision, named } from '../../support/cases.js';
import { consoleOf, WHY } from '../../support/console.js';
import { custos, runProgram } from '../../support/custos.js';
import { logIn, rewrite } from '../../support/logs.js';
import { needs } from '../../support/needs.js';
import { scratch } from '../../support/scratch.js';

const ATTACK = '/<script>alert(1)</script>"><img src=x>\u001b[2J\u202e';
const POLICY = policyVersion([
  { name: 'policy.cedar', content: Buffer.from('permit (principal, action, resource);') },
  { name: `${'long/'.repeat(8)}ünï.json`, content: Buffer.from('[]') },
]);
const CORE = randomBytes(200_000);
const by = (sub, more = {}) => decision(sub, { policy: POLICY.hash, ...more });
const idsOf = (files, log) =>
  String(files.get(`records/${log}.jsonl`))
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).id);

/** Mallory's incident, among a stranger's requests and incidents, one of which Mallory's request opened. */
async function intrusion(t) {
  const site = await consoleOf(t);
  await keepVersion(site.dataDir, POLICY);
  const stranger = (more = {}) => by('stranger', { resource: '/private-affair', policy: sha256('other'), ...more });
  const [, first, , earlier, anonymous, cause] = await site.decide(
    stranger(),
    by('mallory', { resource: ATTACK }),
    stranger({ tier: 'full' }),
    by('mallory', { tier: 'full', session: 'second' }),
    by(undefined, { tier: 'full', source: '203.0.113.77' }),
    by('mallory', { tier: 'full', resource: ATTACK }),
    stranger(),
  );
  const other = await site.incident(undefined, {
    decision: earlier,
    steps: [{ type: 'incident.joined', decision: anonymous, source: '203.0.113.77' }],
  });
  const incident = await site.incident(
    { 'core.1': CORE, 'output.log': '' },
    { decision: cause, steps: [{ type: 'capture.missed', part: ATTACK, reason: `${ATTACK}\nforged line` }] },
  );
  const [ana, path] = [await site.token('ana', 'investigator'), `/v1/incidents/${incident}/export`];
  await site.call(ana, `/v1/incidents/${other}/hold`, { reason: 'a private matter' });
  await site.grant(ana, incident, { reason: `${ATTACK}\nforged line` });
  const folder = scratch(t);
  const key = (writer) => readVerifierKey(site.keysDir, writer);
  return {
    ...site,
    ...{ incident, other, ana, path, key, mallorys: [first, earlier, cause] },
    exported: async (more = {}) => (await site.withTwo(ana, path, { ...WHY, ...more })).bytes,
    verify(bytes, trust = {}) {
      writeFileSync(join(folder, 'case.tar'), bytes);
      return verifyCase(join(folder, 'case.tar'), { keys: [key('console')], ...trust });
    },
  };
}

const site = await intrusion(t);
const whole = await site.exported();
const files = await untar(whole);
const problemsOf = async (entries) => (await site.verify(await tarOf(entries))).problems;

t.test('a case holds the evidence, its story, its proofs, its policy and its custody', async (t) => {
  const ids = ['gateway', 'worker', 'console'].flatMap((log) => idsOf(files, log));
  t.same(
    [...files.keys()].sort(),
    [
      ...['case.json', 'case.sig', 'report.html', 'certification.txt', 'custody.txt'],
      ...['artifacts/core.1', 'artifacts/output.log'],
      ...['gateway', 'worker', 'console'].flatMap((log) => [
        `records/${log}.jsonl`,
        `checkpoints/${log}`,
        `keys/${log}.vkey`,
      ]),
      ...ids.map((id) => `proofs/${id}.tlog-proof`),
      ...POLICY.parts.map(({ name }) => `policies/${POLICY.hash}/${name}`),
    ].sort(),
  );
  t.ok(files.get('artifacts/core.1').equals(CORE));
  t.same(idsOf(files, 'gateway'), site.mallorys);
  t.match(
    String(files.get('custody.txt')),
    /ana asks for a grant.*second approves.*ana asks for evidence.release.*ana releases it, approved by second.*ana opens core.1 \(case\)/s,
  );
  const certification = String(files.get('certification.txt'));
  t.match(certification, /^DRAFT, NOT SIGNED.*902\(13\) AND 902\(14\).*no claim that anything is admissible/s);
  t.match(certification, `core.1, 200000 bytes, ${sha256(CORE)}`);
  t.has(await site.verify(whole), { ok: true, incident: site.incident, trusted: true, artifacts: 2, unopened: 0 });
});

t.test('no part tells of a stranger, or of another incident', async (t) => {
  for (const word of [
    'stranger',
    'private',
    '203.0.113.77',
    sha256('stranger'),
    sha256('other'),
    site.other,
    site.folder,
    site.ana,
  ])
    t.notOk(whole.includes(word), word);
  t.match(JSON.parse(files.get('case.json')).notes, [/^Left out: \d+ records of other incidents/]);
});

t.test("an attacker's words stay text", async (t) => {
  const report = String(files.get('report.html'));
  t.match(report, '/&#60;script&#62;alert(1)&#60;/script&#62;&#34;&#62;&#60;img src=x&#62;');
  t.match(report, /Content-Security-Policy" content="default-src &#39;none&#39;; style-src &#39;sha256-/);
  t.notMatch(report, /<(script|img|a|link)\b|undefined|NaN/);
  for (const name of ['report.html', 'custody.txt', 'certification.txt'])
    t.notMatch(String(files.get(name)), /(?!\n)[\p{Cc}\p{Cf}]|^forged/mu, name);
});

t.test('any changed, missing, doubled or added part fails', async (t) => {
  t.equal(await problemsOf(files), undefined);
  const passed = [];
  for (const [name, content] of files) {
    const others = [...files].filter(([each]) => each !== name);
    const flipped = Buffer.from(content.length > 0 ? content : 'x');
    flipped[flipped.length >> 1] ^= 1;
    const changes = {
      changed: [...others, [name, flipped]],
      lengthened: [...others, [name, Buffer.concat([content, Buffer.from('\n')])]],
      missing: others,
      doubled: [...files, [name, content]],
      renamed: [...others, [`${name}x`, content]],
    };
    for (const [how, entries] of Object.entries(changes)) {
      const problems = await problemsOf(entries);
      if (!problems || !(name === 'case.json' || problems.join().includes(name))) passed.push([name, how, problems]);
    }
  }
  t.same(passed, []);
  t.same(await problemsOf([...files, ['artifacts/tool', 'x']]), ['artifacts/tool was added']);
});

t.test("the console's signature cannot vouch for what a writer did not sign", async (t) => {
  const resigned = (changes, signer = readSigner(site.keysDir, 'console')) => {
    const parts = [...new Map([...files, ...Object.entries(changes)])].filter(
      ([name, content]) => content && !name.startsWith('case.'),
    );
    const listed = parts.map(([name, content]) => ({ name, size: content.length, sha256: sha256(content) }));
    const manifest = Buffer.from(JSON.stringify({ ...JSON.parse(files.get('case.json')), parts: listed }));
    return problemsOf([...parts, ['case.json', manifest], ['case.sig', signNote(statementOf(manifest), signer)]]);
  };
  const records = String(files.get('records/gateway.jsonl'));
  t.equal(await resigned({}), undefined);
  for (const [changes, problem] of [
    [{ 'records/gateway.jsonl': records.replace('mallory', 'innocent') }, /not in the signed log/],
    [{ 'artifacts/core.1': 'planted' }, /does not match the hash that worker-\d+ recorded/],
    [{ 'artifacts/core.1': undefined }, /core.1 is missing, and worker-\d+ says that it was sealed/],
    [{ 'artifacts/core.2': 'planted' }, /has no record of its capture/],
    [{ [`policies/${POLICY.hash}/policy.cedar`]: 'forbid' }, /not the policy that the records name/],
    [{ 'checkpoints/gateway': files.get('checkpoints/worker') }, /its proof is not to checkpoints.gateway/],
  ])
    t.match(await resigned(changes), [problem]);
  const forger = newSigner(site.key('console').name);
  t.match(await resigned({}, forger), [/case.sig: no trusted key signed it/]);
  t.match(await site.verify(whole, { keys: [forger.verifier] }), { problems: [/under another key/] });
  t.match(await site.verify(whole, { keys: [site.key('gateway')] }), {
    problems: [/its key is not among those given/],
  });
  const wrong = newSigner(site.key('gateway').name).verifier;
  t.match(await site.verify(whole, { keys: [site.key('console'), wrong] }), {
    problems: [/gateway's records are under another key/],
  });
});

t.test('an archive that could unpack to something else is refused', async (t) => {
  const [first, ...rest] = files;
  for (const [entries, problem] of [
    [[...files, ['../../escaped', 'x']], /escaped was added/],
    [[...files, ['/etc/escaped', 'x']], /escaped was added/],
    [[...files, ['../folder', undefined, { type: 'directory' }]], /is not a plain file/],
    [[[first[0], undefined, { type: 'symlink', linkname: 'elsewhere' }], ...rest], /is not a plain file/],
    [[[first[0], undefined, { type: 'link', linkname: 'case.json' }], ...rest], /is not a plain file/],
    [[[...first, { pax: { 'GNU.sparse.name': 'custody.txt' } }], ...rest], /headers or a gap/],
  ])
    t.match(await problemsOf(entries), [problem]);
  t.match(await site.verify(Buffer.concat([await tarOf([first]), await tarOf(rest)])), {
    problems: [/headers or a gap/],
  });
  t.match(await site.verify(Buffer.concat([whole, await tarOf([['more', 'x']])])), { ok: false });
  for (const size of [100, 512, 700, whole.indexOf(CORE) + 1000, whole.length - 1500])
    t.match(await site.verify(whole.subarray(0, size)), { problems: [/cannot be read as a case/] }, `cut at ${size}`);

  const header = (await tarOf([['report.html', '']])).subarray(0, 512);
  header.write((MAX_HELD_BYTES + 1).toString(8).padStart(11, '0'), 124);
  header.write(
    header
      .fill(' ', 148, 156)
      .reduce((sum, byte) => sum + byte)
      .toString(8)
      .padStart(6, '0'),
    148,
  );
  const huge = join(scratch(t, { huge: header }), 'huge');
  truncateSync(huge, 2 * MAX_HELD_BYTES);
  t.match(await verifyCase(huge, { keys: undefined }), { problems: [/holds more than any case does/] });
});

t.test('it takes a grant, and a second person for these very terms, once', async (t) => {
  const released = async () => (await site.log.records('evidence.released')).length;
  const before = await released();
  t.has((await site.call(await site.token('cy', 'investigator'), site.path, WHY)).json(), { rule: 'no-grant' });
  const asked = await site.call(site.ana, site.path, WHY);
  t.has([asked.status, asked.json().terms], [202, { as: 'case', recipient: 'none: not encrypted', records: 'linked' }]);
  await site.approve(asked);
  const recipient = await identityToRecipient(await generateIdentity());
  for (const more of [{ inferred: true }, { recipient }, { reason: 'another' }])
    t.equal((await site.call(site.ana, site.path, { ...WHY, ...more })).status, 202);
  t.equal((await site.call(site.ana, site.path, { ...WHY, recipient: 'age1nope' })).status, 400);
  t.equal(await released(), before);
  const statuses = await Promise.all([1, 2].map(async () => (await site.call(site.ana, site.path, WHY)).status));
  t.same([statuses.sort(), await released()], [[200, 202], before + 1]);
});

t.test('a release that cannot be made keeps its approval, and is not on record as made', async (t) => {
  const master = site.master(site.incident);
  const released = async () => (await site.log.records('evidence.released')).length;
  const recipient = await identityToRecipient(await generateIdentity());
  for (const path of [site.path, site.path.replace('export', 'release')]) {
    const [before, body] = [await released(), { reason: 'twice', recipient }];
    await site.approve(await site.call(site.ana, path, body));
    renameSync(master, `${master}.away`);
    t.has((await site.call(site.ana, path, body)).json(), { rule: 'damaged' });
    t.equal(await released(), before);
    renameSync(`${master}.away`, master);
    t.same([(await site.call(site.ana, path, body)).status, await released()], [200, before + 1]);
  }
});

t.test('a place that cannot be written is refused before an approval is used', async (t) => {
  const folder = scratch(t, { file: 'x' });
  symlinkSync('nowhere', join(folder, 'dangling'));
  for (const name of ['new/', 'new/case.tar', 'file', 'file/case.tar', 'dangling', 'x'.repeat(250)])
    t.throws(() => requireRoomFor(join(folder, name)), { code: 'USAGE' }, name.slice(0, 20));
  t.throws(() => requireRoomFor(''), { code: 'USAGE' });
  requireRoomFor(join(folder, 'case.tar'));
  t.same(readdirSync(folder).sort(), ['dangling', 'file']);
});

t.test('the commands export it, and verify it in an empty folder', needs('age'), async (t) => {
  const identity = await generateIdentity();
  const cwd = scratch(t, { 'court.key': `# a comment\r\n${identity}\r\n`, 'wrong.key': await generateIdentity() });
  const env = { ...process.env, CUSTOS_TOKEN: site.ana, CUSTOS_CONSOLE: site.url() };
  const order = [
    'case',
    'export',
    site.incident,
    '--out',
    'case.tar',
    '--recipient',
    await identityToRecipient(identity),
  ];
  const asked = await custos([...order, '--json'], { cwd, env });
  t.same([asked.code, existsSync(join(cwd, 'case.tar'))], [1, false]);
  await site.approve({ json: () => asked.lines()[0] });
  t.match(await custos(order, { cwd, env }), { code: 0, stdout: /^Wrote case.tar.*\nIts artifacts are encrypted/ });
  const bytes = readFileSync(join(cwd, 'case.tar'));
  t.same([bytes.includes(CORE.subarray(0, 32)), statSync(join(cwd, 'case.tar')).mode & 0o777], [false, 0o600]);
  writeFileSync(join(cwd, 'bad.tar'), await tarOf([...(await untar(bytes)), [ATTACK, 'x']]));

  const key = ['--key', readFileSync(join(site.keysDir, 'console.vkey'), 'utf8').trim()];
  const verify = (...args) => custos(['verify', ...args], { cwd });
  const [opened, unkeyed, bad, unused] = await Promise.all([
    verify('case.tar', ...key, '--identity', 'court.key'),
    verify('case.tar'),
    verify('bad.tar', ...key),
    verify('case.tar', '--checkpoint', 'kept'),
  ]);
  t.match(opened, {
    code: 0,
    stdout: /^case.tar: OK, .* 2 artifacts.*gateway: 3 records proven under .*the console's word/s,
  });
  t.notMatch(opened.stdout, 'Warning');
  t.match(unkeyed, {
    code: 0,
    stdout: /its own keys. Those prove nothing about its origin.*2 encrypted artifacts were not compared/s,
  });
  t.match(bad, { code: 1, stdout: /^bad.tar: FAILED: [ -~]* was added\n$/ });
  t.match(unused, { code: 2, stderr: /--checkpoint is not for a case/ });
  t.match(await site.verify(bytes, { identity: await generateIdentity() }), {
    problems: [/does not open with the key/],
  });
  t.match(await site.verify(bytes.subarray(0, bytes.indexOf('artifacts/core.1.age') + 99_999), { identity }), {
    ok: false,
  });
  const stock = await runProgram(
    'sh',
    ['-c', 'tar xf case.tar && age -d -i court.key artifacts/core.1.age | sha256sum'],
    { cwd },
  );
  t.match(stock, { stdout: sha256(CORE), stderr: /^$/ });
});

t.test('an earlier key vouches for a later case, and a missing policy is told', async (t) => {
  const site = await intrusion(t);
  const [before, early] = [['console', 'gateway'].map(site.key), await site.exported()];
  await site.stop();
  await Promise.all(['console', 'gateway'].map((writer) => custos(['keys', 'rotate', writer], { cwd: site.folder })));
  rmSync(join(site.dataDir, 'policies'), { recursive: true });
  await site.start();
  const [after, late] = [['console', 'gateway'].map(site.key), await site.exported()];
  t.not(after[0].id.toString('hex'), before[0].id.toString('hex'));
  for (const keys of [before, after])
    t.match(await site.verify(late, { keys }), { ok: true, notes: [/Left out/, /^The policy \w+ is not here/] });
  t.match(await site.verify(early, { keys: after }), { problems: [/give the one of that time/] });

  await site.witnessed('gateway', logIn(site.folder).lines().length);
  rewrite(logIn(site.folder), (lines) => lines.map((line) => line.replace('second', 'forged')));
  const refused = await site.withTwo(site.ana, site.path);
  t.match([refused.status, refused.json()], [409, { message: /does not fit the log that the console has witnessed/ }]);
  t.equal((await site.call(site.ana, '/v1/requests')).json().requests.at(-1).status, 'approved');
});

t.test('what goes into a case', async (t) => {
  const now = () => formatTime(Date.now());
  const opened = (incident, more) => ({
    type: 'incident.opened',
    incident,
    tier: 'full',
    workload: 'shop',
    signalled: now(),
    received: now(),
    contain: [],
    ...more,
  });
  t.test('a caller who is only inferred, only on request', async (t) => {
    const [cases, incident] = [casesOf(t), newId(Date.now())];
    const [, odd] = await cases.write('gateway', [
      by('stranger'),
      by('mallory', { verdict: 'deny', resource: '/odd' }),
    ]);
    const own = await cases.write('worker', [opened(incident, { cause: 'operator' })]);
    const index = await cases.index();
    const [without, within] = [false, true].map((inferred) => relatedTo(index, incident, inferred));
    t.same([without.entries.map(({ id }) => id), within.entries.map(({ id }) => id)], [own, [odd, ...own]]);
    t.match(without.notes, [/1 record of a caller whom the timeline only infers/]);
    t.notMatch(JSON.stringify(without), 'mallory');
  });
  t.test('no flood pushes out the cause or the custody', async (t) => {
    const [cases, incident] = [casesOf(t), newId(Date.now())];
    const cause = (await cases.write('gateway', Array(MAX_RELATED + 1).fill(by('mallory')))).at(-1);
    await cases.write('worker', [opened(incident, { cause: 'request', decision: cause })]);
    const refusals = Array(MAX_REFUSALS + 5).fill({ type: 'access.refused', incident });
    const [read] = await cases.write('console', [{ type: 'evidence.read', incident, by: named('ana') }, ...refusals]);
    const { entries, notes } = relatedTo(await cases.index(), incident, false);
    t.same(
      [cause, read].filter((id) => !entries.some((entry) => entry.id === id)),
      [],
    );
    t.match(notes, [/Only the first 10000/, /5 records of refused calls/]);
  });
});
