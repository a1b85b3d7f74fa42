import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { loadConfig } from '../../core/config/load.js';
import { expireSegment } from '../../recorder/expire.js';
import { createSigner } from '../../recorder/keys.js';
import { listSegments } from '../../recorder/verify/segments.js';
import { covers } from '../../recorder/verify/summary.js';
import { auditVault } from '../../vault/audit.js';
import { diskVault } from '../../vault/disk.js';
import { createVaultKeys, readIdentity, readRecipient } from '../../vault/keys.js';
import { unseal } from '../../vault/seal.js';
import { Ledger } from '../../worker/incidents/ledger.js';
import { sealLeftovers } from '../../worker/incidents/recovery.js';
import { sealStaged, stagingOf } from '../../worker/incidents/sealing.js';
import { logIn, seeded } from '../support/logs.js';
import { quiet, scratch } from '../support/scratch.js';

const INCIDENT = '20260105-100000-9f3a61c2b07d';
const ARTIFACTS = { 'core.1': 'memory '.repeat(1000), 'sockets.json': '{}' };

/** Makes the `nth` write, flush or rename under a folder fail. A failing write first writes some of its bytes. */
async function faultInjector(t) {
  const handle = await fs.promises.open(import.meta.filename);
  const fileHandle = Object.getPrototypeOf(handle);
  await handle.close();
  const fault = { nth: 0, count: 0, random: seeded(0), hit: undefined };
  const patch = (owner, name, fail, real = owner[name]) => {
    const original = owner[name];
    t.teardown(() => Object.assign(owner, { [name]: original }) && syncBuiltinESMExports());
    owner[name] = function (...args) {
      if (args[0] === 1 || args[0] === 2 || ++fault.count !== fault.nth) return real.apply(this, args);
      fault.hit = name;
      const error = Object.assign(new Error('injected'), { code: ['EIO', 'ENOSPC'][fault.random(2)] });
      return fail(error, args, (...some) => real.apply(this, some));
    };
  };
  const reject = (error) => Promise.reject(error);
  patch(fs, 'writeSync', (error, [fd, bytes], real) => {
    real(fd, bytes.slice(0, fault.random(bytes.length)));
    throw error;
  });
  patch(fileHandle, 'writeFile', (error, [bytes], real) =>
    real(bytes.slice(0, fault.random(bytes.length))).then(() => reject(error)),
  );
  // No power is cut here, so a flush that succeeds need not take the time of a real one.
  patch(
    fs,
    'fdatasync',
    (error, [, done]) => done(error),
    (_, done) => setImmediate(done),
  );
  patch(fileHandle, 'sync', reject, async () => {});
  for (const name of ['writeFile', 'rename']) patch(fs.promises, name, reject);
  syncBuiltinESMExports();
  return fault;
}

t.test(
  'each write, flush and rename fails in turn, and nothing acknowledged is lost',
  { skip: process.platform === 'win32' },
  async (t) => {
    const template = scratch(t, { 'custos.yaml': { worker: { budget: { minFree: 0 } } } });
    await Promise.all([createSigner(join(template, 'keys'), 'worker'), createVaultKeys(join(template, 'keys'))]);
    const fault = await faultInjector(t);
    const [problems, hits] = [[], new Set()];
    let nth = 0;
    do {
      const folder = join(scratch(t), 'site');
      fs.cpSync(template, folder, { recursive: true });
      const [files, config] = [logIn(folder, 'worker'), loadConfig(join(folder, 'custos.yaml'))];
      const { budget } = config.worker;
      const base = {
        config,
        budget,
        logger: quiet,
        vault: diskVault(config.dataDir),
        recipient: readRecipient(config.keysDir),
      };
      const asWorker = async (work) => {
        const log = await files.open({ durability: 'synced', segmentBytes: 4096 });
        const ledger = new Ledger(log, budget, quiet);
        await work(log, { ...base, ledger }).finally(() => ledger.close().then(() => log.close()));
      };
      for (const [name, content] of Object.entries(ARTIFACTS))
        await stagingOf(base, INCIDENT).write(name, [Buffer.from(content)]);
      const acknowledged = [];
      Object.assign(fault, { nth: ++nth, count: 0, hit: undefined, random: seeded(nth) });
      await asWorker(async (log, context) => {
        for (let n = 0; n < 4; n++)
          await log.append({ type: 'note', n, padding: 'x'.repeat(2000) }).then(
            ({ seq }) => acknowledged.push({ n, seq }),
            () => {},
          );
        await log.settled();
        await sealStaged(context, INCIDENT);
        const [first, end] = listSegments(files.folder);
        if (end) await expireSegment(log, files.folder, { first, end });
      }).catch((error) => {
        if (!fault.hit) throw error;
      });
      fault.nth = 0;
      hits.add(fault.hit);

      await asWorker((_, context) => sealLeftovers(context));
      const [report, records, vault] = [await files.verify(), await files.records(), await auditVault(config.dataDir)];
      const isKept = ({ n, seq }) =>
        records.some((each) => each.seq === seq && each.n === n) ||
        covers(report.expired ?? [], { first: seq, end: seq + 1 });
      const opened = await Promise.all(
        Object.keys(ARTIFACTS).map((name) =>
          buffer(unseal(base.vault.get(INCIDENT, name), readIdentity(config.keysDir))).then(String, String),
        ),
      );
      const wrong = [
        !report.ok && report.fault.message,
        !acknowledged.every(isKept) && 'an acknowledged record is lost',
        ...vault.problems.map(({ kind }) => `a master is ${kind}`),
        opened.join() !== Object.values(ARTIFACTS).join() && 'an artifact is lost',
        fs.readdirSync(join(config.dataDir, 'staging')).length > 0 && 'a plain file is left',
      ];
      problems.push(...wrong.filter(Boolean).map((what) => `call ${nth}, ${fault.hit}: ${what}`));
    } while (fault.hit);
    t.same(problems, []);
    t.same(
      [nth > 50, [...hits].filter(Boolean).sort()],
      [true, ['fdatasync', 'rename', 'sync', 'writeFile', 'writeSync']],
    );
  },
);
