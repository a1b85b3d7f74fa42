import { createHash } from 'node:crypto';
import { appendFileSync, cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { takeIn } from '../console/fleet/intake.js';
import { State } from '../console/state.js';
import { loadConfig } from '../core/config/load.js';
import { checkRules } from '../engines/signing/admit.js';
import { partsOf } from '../engines/signing/parts.js';
import { unwrap } from '../queue/nats/parcel.js';
import { LogCopy } from '../recorder/copy.js';
import { readCredential } from '../recorder/enrolment.js';
import { diskVault } from '../vault/disk.js';
import { readIdentity } from '../vault/keys.js';
import { unseal } from '../vault/seal.js';
import { custos, startCustos } from './support/custos.js';
import { logIn } from './support/logs.js';
import { ROOT } from './support/needs.js';
import { quiet, scratch, until } from './support/scratch.js';

// test/fixtures/v1 is a small data folder as format version 1 wrote it, with throwaway keys. It must never be written again.
t.test('format version 1 verifies, opens and can be continued', async (t) => {
  const cwd = scratch(t);
  cpSync(join(ROOT, 'test/fixtures/v1'), cwd, { recursive: true });
  const run = async (...args) => (await custos([...args, '--json'], { cwd })).lines();
  t.has(await run('verify'), [
    { log: 'gateway', ok: true, uncovered: 0 },
    { log: 'worker', ok: true, uncovered: 0 },
  ]);
  t.match(await run('explain', '--decision', 'gateway-2'), [{ verdict: 'allow', policyFiles: [{ text: /permit/ }] }]);

  const incidents = await run('incidents');
  t.has(incidents, [
    { tier: 'targeted', status: 'complete' },
    { tier: 'full', status: 'complete', contained: true },
  ]);
  for (const { id, artifacts } of incidents) {
    for (const { name, sha256 } of artifacts) {
      const plain = await buffer(unseal(diskVault(join(cwd, 'data')).get(id, name), readIdentity(join(cwd, 'keys'))));
      t.equal(createHash('sha256').update(plain).digest('hex'), sha256, name);
    }
  }
  appendFileSync(join(cwd, 'custos.yaml'), 'queue: { jobTtl: 1ms }\n');
  const up = await startCustos(t, 'up', join(cwd, 'custos.yaml'), { count: 2 });
  await until('its spooled jobs to be taken', async () => (await run('incidents')).at(2)?.status === 'complete');
  await up.stop();
  t.has((await run('incidents'))[2], { refused: 'expired' });
  t.has(await run('verify'), [{ ok: true }, { ok: true }]);
});

// test/fixtures/custody-v1 has what the console added: its log, expired segments, a rotated key, a data class and signed policy.
t.test('the first formats of custody verify, open and can be continued', async (t) => {
  const cwd = scratch(t);
  cpSync(join(ROOT, 'test/fixtures/custody-v1'), cwd, { recursive: true });
  const [config, worker] = [loadConfig(join(cwd, 'custos.yaml')), logIn(cwd, 'worker')];
  const { tables } = await State.read(logIn(cwd, 'console').folder);
  const [incident] = tables.holds.keys();
  t.has([...tables.requests.values()], [{ incident, status: 'approved' }]);
  const plain = await buffer(
    unseal(diskVault(config.dataDir).get(incident, 'core.1'), readIdentity(config.keysDir, 'pci')),
  );
  t.equal(String(plain), 'a secret');
  t.has(await checkRules(config, 'console', partsOf(config, 'console')), { signers: ['ana'] });
  await worker.fill(1);
  t.has((await custos(['verify', '--json', '--checkpoint', 'before-rotation'], { cwd })).lines(), [
    { log: 'worker', ok: true, expired: [{ first: 0 }], keptCheckpoints: 1 },
    { log: 'console', ok: true, expired: [{ first: 0 }] },
    { check: 'vault', ok: true, masters: 1 },
  ]);
});

// test/fixtures/case-v1 is a case with an encrypted artifact, exported after the console's key was rotated away from console.vkey.
t.test('the first format of a case verifies', async (t) => {
  const args = ['verify', 'case.tar', '--key', 'console.vkey', '--identity', 'recipient.key', '--json'];
  t.has((await custos(args, { cwd: join(ROOT, 'test/fixtures/case-v1') })).lines(), [
    { check: 'case', ok: true, trusted: true, artifacts: 1, unopened: 0, logs: [{ log: 'gateway', records: 1 }] },
  ]);
});

// test/fixtures/fleet-v1 is a console with an enrolled gateway's copy, its credential, and the parcels that NATS still held.
t.test("the first formats of a fleet verify, and a queue's parcels continue the copy", async (t) => {
  const cwd = scratch(t);
  cpSync(join(ROOT, 'test/fixtures/fleet-v1'), cwd, { recursive: true });
  const config = loadConfig(join(cwd, 'custos.yaml'));
  const [state, copy] = [await State.read(logIn(cwd, 'console').folder), logIn(cwd, 'gateway-a')];
  t.equal(
    readCredential(join(cwd, 'credential'), 'gateway').signer.verifier.name,
    state.tables.enrolled.get('gateway-a').credential,
  );
  for (const name of readdirSync(join(cwd, 'queued')).sort()) {
    const { run, key } = await takeIn({ config, state }, unwrap(readFileSync(join(cwd, 'queued', name))));
    const open = await LogCopy.open(copy.folder, 'gateway-a', key, quiet);
    t.equal(await open.take(run), undefined);
    await open.close();
  }
  t.has(await copy.records('decision'), [{ resource: '/' }, { resource: '/later' }]);
  t.has((await custos(['verify', '--json', '--key', 'keys/console.vkey'], { cwd })).lines(), [
    { log: 'gateway-a', ok: true, uncovered: 0 },
    { log: 'console', ok: true },
  ]);
});
