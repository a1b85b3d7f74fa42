import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { sha256 } from '../../core/ids.js';
import { keyFiles, readRecipient } from '../../vault/keys.js';
import { sealBuffer } from '../../vault/seal.js';
import { consoleOf, WHY } from '../support/console.js';
import { begin } from '../support/http.js';
import { failure, writeFiles } from '../support/scratch.js';

const replace = (path, content) => {
  rmSync(path);
  writeFileSync(path, content);
};

t.test('verify names what is damaged, missing or unaccounted for, with no private key', async (t) => {
  const site = await consoleOf(t);
  const incident = await site.incident({ a: '1', b: '2', c: '3', d: '4', e: '5' });
  const [deleted, ana] = [await site.incident(), await site.token('ana', 'investigator')];
  const master = readFileSync(site.master(deleted));
  await site.withTwo(ana, `/v1/incidents/${deleted}/delete`);
  t.has(await site.log.records('evidence.deleted'), [
    { incident: deleted, artifacts: [{ sha256: sha256('a secret'), stored: sha256(master) }] },
  ]);
  await site.stop();
  rmSync(join(site.keysDir, 'vault.key'));
  t.same(await site.faults(), [], 'a deletion on record is no fault');

  replace(site.master(incident, 'a'), readFileSync(site.master(incident, 'b')));
  rmSync(site.master(incident, 'c'));
  // Whoever has the worker's key can seal other bytes under the same name, and put that on record.
  await site.seal(incident, 'd', 'forged');
  writeFiles(join(site.dataDir, 'vault'), {
    [`${incident}/f.gz.age`]: 'planted',
    [`${deleted}/core.1.gz.age`]: master,
    plain: 'x',
  });
  t.same((await site.faults()).map(({ kind, file }) => `${kind} ${file.split('/').at(-1)}`).sort(), [
    'damaged a.gz.age',
    'damaged d.gz.age',
    'missing c.gz.age',
    'unaccounted f.gz.age',
    'unaccounted plain',
    'undeleted core.1.gz.age',
  ]);
  await site.start();
  t.notOk(existsSync(site.master(deleted)), 'a deletion that a crash interrupted is finished at the start');
});

t.test('a working copy is checked against the hash recorded at capture', async (t) => {
  const site = await consoleOf(t);
  const large = randomBytes(2 ** 21);
  const incident = await site.incident({ large, empty: '', swapped: 'true' });
  await site.seal(incident, 'lie', large, { sha256: sha256('other') });
  await site.seal(incident, 'bomb', Buffer.alloc(2 ** 22), { size: 5 });
  await site.seal(incident, '../escape', 'x');
  await (await site.workerLog()).checkpoint();
  const ana = await site.token('ana', 'investigator');
  await site.grant(ana, incident);
  t.notMatch((await site.call(ana, `/v1/incidents/${incident}/artifacts`)).text, 'escape');
  t.ok((await site.read(ana, incident, 'large')).bytes.equals(large));
  t.has(await site.read(ana, incident, 'empty'), { status: 200, text: '' });
  const forged = await sealBuffer(Buffer.from('fake'), readRecipient(site.keysDir));
  replace(site.master(incident, 'swapped'), forged.sealed);
  for (const name of ['swapped', 'bomb'])
    t.has((await site.read(ana, incident, name)).json(), { rule: 'damaged' }, name);
  t.match(
    await failure(() => site.read(ana, incident, 'lie')),
    { code: 'ECONNRESET' },
    'a wrong copy never arrives whole',
  );
  t.same(
    (await site.log.records('evidence.damaged')).map(({ artifact }) => artifact),
    ['swapped', 'bomb', 'lie'],
  );

  await site.stop();
  await site.stopWorker();
  const { sha256: was, stored } = (await site.worker.records('artifact.sealed')).find(
    ({ artifact }) => artifact === 'swapped',
  );
  site.worker.writeLines(
    site.worker.lines().map((line) => line.replace(was, forged.sha256).replace(stored.sha256, sha256(forged.sealed))),
  );
  await site.start();
  t.match(
    (await site.read(ana, incident, 'swapped')).json().message,
    /does not fit the log/,
    'nor does it help to edit the record too',
  );
});

t.test('a revocation ends a download that is under way', async (t) => {
  const site = await consoleOf(t);
  const [incident, ana] = [
    await site.incident({ 'core.1': Buffer.alloc(2 ** 26) }),
    await site.token('ana', 'investigator'),
  ];
  const grant = await site.grant(ana, incident);
  const request = begin(site.url(), `/v1/incidents/${incident}/artifacts/core.1`, {
    headers: { authorization: `Bearer ${ana}` },
  });
  const [response] = await once(request.end(), 'response');
  await site.call(ana, `/v1/requests/${grant}/revoke`, {});
  await t.rejects(buffer(response));
  t.has(await site.log.records('access.refused'), [{ rule: 'no-grant', incident }]);
});

t.test('a data class has its own key and access rule, and previews are masked', async (t) => {
  const site = await consoleOf(t, { classes: { pci: { roles: 'cards', mask: 'holder' } } });
  const content = '{"holder":"Ana B","pan":"4111 1111 1111 1111"}';
  const incident = await site.incident({ 'core.1': content }, { class: 'pci' });
  await site.seal(incident, 'cut', `${'x'.repeat(65_536 - 15)}4111111111111111`);
  const [plain, cleared] = [
    await site.token('ana', 'investigator'),
    await site.token('ana', ['investigator', 'cards']),
  ];
  await (await site.workerLog()).checkpoint();
  await site.grant(plain, incident);
  t.match((await site.read(plain, incident)).json(), { rule: 'data-class', message: /"pci" asks for one of: cards/ });
  const recipient = readRecipient(site.keysDir);
  t.has((await site.call(plain, `/v1/incidents/${incident}/release`, { ...WHY, recipient })).json(), {
    rule: 'data-class',
  });
  t.equal((await site.read(cleared, incident)).text, content, 'a full capture stays exact');
  t.same((await site.read(cleared, incident, 'core.1/preview')).json(), {
    text: '{"holder":"[masked]","pan":"**** **** **** 1111"}',
    truncated: false,
  });
  t.match((await site.read(plain, incident, 'cut/preview')).json(), { text: /x$/, truncated: true });
  t.has(await site.log.records('evidence.read'), [
    { class: 'pci', purpose: 'copy' },
    { class: 'pci', purpose: 'preview' },
    { class: 'default' },
  ]);

  const { identity } = keyFiles(site.keysDir, 'pci');
  cpSync(join(site.keysDir, 'vault.key'), identity);
  await site.start();
  t.match((await site.read(cleared, incident)).json().message, /does not open/, 'the default key does not open it');
  rmSync(identity);
  await site.start();
  t.has((await site.read(cleared, incident)).json(), { rule: 'no-key' });
  await site.start({ classes: {} });
  t.has(
    (await site.read(cleared, incident)).json(),
    { rule: 'data-class' },
    'removing a class does not remove its rule',
  );
});
