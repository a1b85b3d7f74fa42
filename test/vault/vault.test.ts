import { randomBytes } from 'node:crypto';
import { chmodSync, mkdirSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { diskVault } from '../../vault/disk.js';
import { ensureRecipient, readIdentity } from '../../vault/keys.js';
import { measure, seal, unseal } from '../../vault/seal.js';
import { needs } from '../support/needs.js';
import { failure, quiet, scratch } from '../support/scratch.js';

t.test('a master opens with its key alone, and one that fails leaves nothing', async (t) => {
  const [folder, other] = [scratch(t), scratch(t)];
  const [recipient] = await Promise.all([ensureRecipient(folder, quiet), ensureRecipient(other, quiet)]);
  const vault = diskVault(folder);
  const open = (name, keys = folder) => buffer(unseal(vault.get('i', name), readIdentity(keys)));
  for (const size of [0, 65_536, 1_000_000]) {
    const plain = randomBytes(size);
    const stored = await vault.put('i', `a${size}`, seal(measure([plain]).bytes, recipient));
    t.same(
      [(await open(`a${size}`)).equals(plain), stored.size],
      [true, statSync(join(folder, `vault/i/a${size}.gz.age`)).size],
    );
  }
  t.match(await failure(() => open('a0', other)), { message: /no identity/ });
  async function* failing() {
    yield randomBytes(300_000);
    throw new Error('the source failed');
  }
  t.match(await failure(() => vault.put('i', 'broken', seal(failing(), recipient))), { message: 'the source failed' });
  t.equal(readdirSync(join(folder, 'vault/i')).length, 3);
});

t.test('two first starts agree on one key, and a lost public key is not replaced', async (t) => {
  const folder = scratch(t);
  const [a, b] = await Promise.all([ensureRecipient(folder, quiet), ensureRecipient(folder, quiet)]);
  t.same([a, statSync(join(folder, 'vault.key')).mode & 0o077], [b, 0]);
  rmSync(join(folder, 'vault.pub'));
  t.match(await failure(() => ensureRecipient(folder, quiet)), { code: 'KEY_INVALID', message: /age-keygen -y/ });
});

t.test("an incident's folder passes the vault's group on to its masters", needs('linux'), async (t) => {
  const folder = scratch(t);
  mkdirSync(join(folder, 'vault'));
  chmodSync(join(folder, 'vault'), 0o2770);
  await diskVault(folder).put('i', 'a', [Buffer.from('sealed')]);
  t.equal(statSync(join(folder, 'vault/i')).mode & 0o7777, 0o2770);
});
