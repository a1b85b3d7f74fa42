import { generateKeyPairSync, sign } from 'node:crypto';
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { cosignedPath } from '../../console/witness/cosigners.js';
import { createSigner, readVerifierKey } from '../../recorder/keys.js';
import { claimLog, resumeLog } from '../../recorder/open.js';
import { rotateKey } from '../../recorder/rotate-key.js';
import { openCheckpoint } from '../../recorder/verify/checkpoint.js';
import { keyId, parseVerifierKey, typedKeyOf } from '../../recorder/verify/note.js';
import { provesConsistency } from '../../recorder/verify/proof.js';
import { consoleOf } from '../support/console.js';
import { startUpstream } from '../support/http.js';
import { logIn, rewrite } from '../support/logs.js';
import { quiet, until } from '../support/scratch.js';

t.jobs = 3;
const allow = (lines) => lines.map((line) => line.replace('"deny"', '"allow"'));

async function watching(t, options = {}) {
  const site = await consoleOf(t, options);
  const gateway = logIn(site.folder);
  await gateway.fill(20);
  await site.witnessed('gateway', 22);
  return { site, gateway };
}

for (const [what, kind, attack] of [
  ['a rewrite that is signed with the real key', 'fork', (gateway) => rewrite(gateway, allow)],
  [
    'such a rewrite with more records after it',
    'fork',
    (gateway) => rewrite(gateway, (lines) => [...allow(lines), lines.at(-1).replaceAll('21', '22')]),
  ],
  [
    'a rollback that is signed with the real key',
    'rollback',
    (gateway) => rewrite(gateway, (lines) => lines.slice(0, 10)),
  ],
  ['the removal of the whole log', 'rollback', (gateway) => rmSync(gateway.folder, { recursive: true })],
  [
    'a new key of the same name',
    'key',
    async (gateway) => {
      await createSigner(gateway.keysDir, 'gateway', readVerifierKey(gateway.keysDir, 'gateway').name);
      rewrite(gateway, (lines) => lines);
    },
  ],
]) {
  for (const running of [true, false]) {
    t.test(`${what} is caught ${running ? 'by a running console' : 'after the console was down'}`, async (t) => {
      const { site, gateway } = await watching(t);
      if (!running) await site.stop();
      await attack(gateway);
      if (kind === 'fork') t.has(await gateway.verify(), { ok: true }, 'the log alone cannot show it');
      t.has((await site.faults())[0], { log: 'gateway' }, 'verify fails at once');
      if (!running) await site.start();
      t.has(await site.recorded('alarm.raised'), { log: 'gateway', kind });
      await site.start();
      t.match((await site.call(undefined, '/metrics')).text, `custos_alarm_info{log="gateway",kind="${kind}"} 1`);
      t.has((await site.faults()).at(-1), { check: 'alarm', kind });
    });
  }
}

t.test('an alarm stands until two people clear it, and nothing expires meanwhile', async (t) => {
  const { site, gateway } = await watching(t, { retention: { full: '1s' } });
  const before = gateway.lines();
  rewrite(gateway, allow);
  await site.recorded('alarm.raised');
  rewrite(gateway, () => before);
  const [sealed] = [Date.now(), await site.incident()];
  await until('its retention to pass', () => Date.now() > sealed + 1400);
  t.has(
    [await site.faults(), await site.log.records('evidence.expired')],
    [{ length: 1, 0: { check: 'alarm' } }, { length: 0 }],
  );
  await site.withTwo(await site.token('olga', 'operator'), '/v1/alarms/gateway/clear');
  await site.recorded('evidence.expired');
  t.same(await site.faults(), []);
});

t.test('a silent writer raises an alarm, and an idle or a stopped one does not', async (t) => {
  const site = await consoleOf(t, { console: { silence: '3s' } });
  await logIn(site.folder, 'stopped').fill(1);
  const [idle, hung] = [await logIn(site.folder, 'idle').open(), await logIn(site.folder, 'hung').open()];
  t.teardown(() => Promise.all([idle.close(), hung.close()]));
  await idle.checkpoint();
  await hung.beforeClose();
  await hung.checkpoint();
  await site.recorded('alarm.raised');
  t.has(await site.faults(), { length: 1, 0: { log: 'hung', kind: 'silent' } });
  await hung.append({ type: 'note' });
  await hung.checkpoint();
  await site.recorded('alarm.cleared');
  t.equal((await site.log.records('alarm.raised')).length, 1);
});

t.test('two people can retire a writer that is gone for good, until its log grows', async (t) => {
  const site = await consoleOf(t, { console: { silence: '1s' } });
  /** The console never sees it write, so it is silent from the first look on. */
  const hung = async (writer) => {
    await site.stop();
    const log = await logIn(site.folder, writer).open();
    t.teardown(() => log.close());
    await log.beforeClose();
    await log.checkpoint();
    await site.start();
    await site.recorded('alarm.raised', (record) => record.log === writer);
    return log;
  };
  const raised = async () => (await site.log.records('alarm.raised')).map(({ log }) => log);
  const gone = await hung('gone');
  t.equal((await site.withTwo(await site.token('olga', 'operator'), '/v1/alarms/gone/clear')).status, 200);
  await hung('other');
  t.same(await raised(), ['gone', 'other']);
  await gone.append({ type: 'note' });
  await until('another alarm', async () => (await raised()).length === 3);
});

t.test('the console follows a rotation of a key, and refuses the old key afterwards', async (t) => {
  const { site, gateway } = await watching(t);
  const { dataDir, keysDir } = gateway;
  cpSync(keysDir, join(site.folder, 'stolen'), { recursive: true });
  const claim = await claimLog({
    dataDir,
    keysDir,
    writer: 'gateway',
    durability: 'written',
    segmentBytes: 2 ** 26,
    logger: quiet,
  });
  await rotateKey(claim, await resumeLog(claim), claim.signer, 'olga');
  t.same(await site.faults(), []);
  await gateway.fill(1);
  t.match(await site.witnessed('gateway', 28), { key: readFileSync(join(keysDir, 'gateway.vkey'), 'utf8').trim() });
  rewrite({ ...gateway, keysDir: join(site.folder, 'stolen') }, (lines) => lines);
  t.has(await site.recorded('alarm.raised'), { kind: 'key' });
});

/** A stand-in that does what C2SP's tlog-witness says. */
async function startWitness(t) {
  const { privateKey, publicKey } = generateKeyPairSync('ed25519');
  const typed = Buffer.concat([Buffer.of(4), typedKeyOf(publicKey).subarray(1)]);
  const [name, id] = ['witness.example', keyId('witness.example', typed)];
  const witness = {
    key: `${name}+${id.toString('hex')}+${typed.toString('base64')}`,
    trusts: undefined,
    latest: { size: 0 },
  };
  const { url } = await startUpstream(t, async (request, response) => {
    const [, old, hashes, note] = /^old (\d+)\n((?:\S+\n)*)\n(.*)$/s.exec(await text(request));
    const checkpoint = witness.trusts && request.url === '/w/add-checkpoint' && openCheckpoint(note, [witness.trusts]);
    if (!checkpoint?.root) return response.writeHead(404).end();
    if (Number(old) !== witness.latest.size)
      return response.writeHead(409, { 'content-type': 'text/x.tlog.size' }).end(`${witness.latest.size}\n`);
    const proof = hashes
      .split('\n')
      .filter(Boolean)
      .map((hash) => Buffer.from(hash, 'base64'));
    if (old !== '0' && !provesConsistency(witness.latest, checkpoint, proof)) return response.writeHead(422).end();
    witness.latest = checkpoint;
    const time = Buffer.alloc(8);
    time.writeBigUInt64BE(1_800_000_000n);
    const signature = sign(
      null,
      Buffer.from(`cosignature/v1\ntime 1800000000\n${note.split('\n\n')[0]}\n`),
      privateKey,
    );
    response.end(`— ${name} ${Buffer.concat([id, time, signature]).toString('base64')}\n`);
  });
  return Object.assign(witness, { url: `${url}/w` });
}

for (const [kind, edit] of [
  ['fork', (lines) => lines.map((line) => line.replace('"sub":"ana"', '"sub":"eve"'))],
  ['rollback', (lines) => lines.slice(0, 3)],
]) {
  t.test(`an outside witness cosigns, and exposes a ${kind} of the console's own log`, async (t) => {
    const witness = await startWitness(t);
    const site = await consoleOf(t, { witnesses: [{ url: witness.url, key: witness.key }] });
    const trust = { witnesses: [parseVerifierKey(witness.key, 'test', 4)] };
    const path = cosignedPath(site.log.folder, trust.witnesses[0]);
    t.match(await site.faults(trust), [{ check: 'witness', message: /has cosigned none/ }]);
    witness.trusts = readVerifierKey(site.keysDir, 'console');
    for (const restart of [site.start, site.stop]) {
      for (let n = 0; n < 3; n++) await site.token('ana', 'investigator');
      await restart();
    }
    t.same([await site.faults(trust), witness.latest.size], [[], site.log.lines().length - 1]);
    const cosigned = readFileSync(path, 'utf8');
    writeFileSync(path, cosigned.replace(/.{8}==\n$/, 'AAAAAAAA==\n'));
    t.match(await site.faults(trust), [{ check: 'witness', message: /no good cosignature/ }]);
    writeFileSync(path, cosigned);

    rewrite(site.log, edit);
    t.match(await site.faults(trust), [{ log: 'console', message: /the checkpoint that witness.example cosigned/ }]);
    rmSync(path);
    await site.start();
    t.has(await site.recorded('alarm.raised'), { log: 'console', kind }, 'the witness remembers');
  });
}
