import { createHash } from 'node:crypto';
import { appendFileSync, cpSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { diskVault } from '../vault/disk.js';
import { readIdentity } from '../vault/keys.js';
import { unseal } from '../vault/seal.js';
import { custos, startCustos } from './support/custos.js';
import { ROOT } from './support/needs.js';
import { scratch, until } from './support/scratch.js';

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
