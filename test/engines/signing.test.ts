import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startConsole } from '../../console/console.js';
import { loadConfig } from '../../core/config/load.js';
import { sha256 } from '../../core/ids.js';
import { checkRules } from '../../engines/signing/admit.js';
import { partsOf } from '../../engines/signing/parts.js';
import { sign } from '../../engines/signing/signature.js';
import { startGateway } from '../../gateway/gateway.js';
import { newSigner } from '../../recorder/keys.js';
import { formatVerifierKey } from '../../recorder/verify/note.js';
import { startCustos } from '../support/custos.js';
import { gatewayFolder } from '../support/gateway.js';
import { send } from '../support/http.js';
import { logIn } from '../support/logs.js';
import { failure, quiet } from '../support/scratch.js';

const [ana, bo, eve] = ['ana', 'bo', 'eve'].map(newSigner);
const trusting = (required, ...people) => ({
  required,
  signers: people.map(({ verifier }) => formatVerifierKey(verifier)),
});

async function signedSite(t) {
  const made = await gatewayFolder(t, {
    gateway: { watch: false },
    route: { capture: [{ when: { verdict: 'deny' }, tier: 'targeted' }] },
    worker: { budget: { burst: 4 } },
    console: { listen: 0 },
    signing: trusting(2, ana, bo),
  });
  const read = () => loadConfig(made.file);
  const parts = (process) =>
    partsOf(
      read(),
      process,
      process === 'gateway' ? sha256(readFileSync(join(made.folder, 'policy.cedar'))) : undefined,
    );
  const path = join(made.folder, 'policy.sig');
  return {
    ...made,
    read,
    path,
    check: (process) => checkRules(read(), process, parts(process)),
    configure: (changes) => made.write({ 'custos.yaml': { ...made.config, ...changes } }),
    async sign(...people) {
      for (const person of people)
        await sign(
          path,
          new Map(['gateway', 'worker', 'console'].flatMap((each) => [...parts(each)])),
          person,
          Date.now(),
        );
    },
  };
}

t.test('each process loads only what enough signers have signed, and records it', async (t) => {
  const site = await signedSite(t);
  const starts = {
    gateway: () => startGateway({ config: site.read(), read: site.read, logger: quiet }),
    worker: () => startCustos(t, 'worker', site.file).then(({ stop }) => ({ close: stop })),
    console: () => startConsole({ config: site.read(), logger: quiet }),
  };
  await site.sign(ana, ana, eve, { ...ana, verifier: { ...ana.verifier, name: 'bo' } });
  for (const start of Object.values(starts)) t.match(await failure(start), { message: /has 1 of the 2 signatures/ });
  await site.sign(bo);
  const signed = sha256(`${readFileSync(site.path, 'utf8').split('\n\n')[0]}\n`);
  for (const [name, start] of Object.entries(starts)) {
    await (await start()).close();
    const records = (await logIn(site.folder, name).records()).filter(({ type }) => type.startsWith('rules.'));
    t.has(records, [{ type: 'rules.refused' }, { type: 'rules.loaded', signed, signers: ['ana', 'bo'] }], name);
  }
});

t.test('a signature covers capture rules, budgets, retention and access policies', async (t) => {
  const site = await signedSite(t);
  await site.sign(ana, bo);
  const [route] = site.config.routes;
  for (const [process, part, changes] of [
    ['gateway', 'routes', { routes: [{ ...route, capture: [] }] }],
    ['worker', 'routes', { routes: [{ ...route, path: '/quiet', capture: [] }, route] }],
    ['worker', 'worker.budget', { worker: { budget: { burst: 0 } } }],
    ['worker', 'worker.budget', { worker: {} }],
    ['console', 'retention', { retention: { full: '1d' } }],
    ['console', 'classes', { classes: { default: { roles: 'x' } } }],
    ['console', 'console.issuers', { console: { issuers: [{ issuer: 'x', audience: 'y', jwks: 'jwks.json' }] } }],
    ['gateway', 'signing', { signing: trusting(1, ana, bo) }],
  ]) {
    site.configure(changes);
    t.match(await failure(() => site.check(process)), { message: `differs in ${part}.` });
  }
  site.configure({ logLevel: 'debug', gateway: { listen: 1 } });
  site.write({ 'policy.sig': `\uFEFF${readFileSync(site.path, 'utf8').replaceAll('\n', ' \r\n')}\r\n` });
  t.has(await site.check('gateway'), { required: 2 }, 'and not what is only plumbing, nor how the file was saved');
  site.write({ 'policy.cedar': 'permit (principal, action, resource);' });
  t.match(await failure(() => site.check('gateway')), { message: 'differs in files:policy.' });
});

t.test('a gateway keeps its version against an unsigned edit, an older version and other signers', async (t) => {
  const site = await signedSite(t);
  const strict = readFileSync(join(site.folder, 'policy.cedar'));
  site.write({ 'policy.cedar': 'permit (principal, action, resource);' });
  await site.sign(ana, bo);
  const lax = { 'policy.cedar': 'permit (principal, action, resource);', 'policy.sig': readFileSync(site.path) };
  const start = () => startGateway({ config: site.read(), read: site.read, logger: quiet });
  const gateway = await start();
  t.teardown(gateway.close);
  const refuses = async (reason) =>
    t.match([await gateway.reload(), (await site.log.records('rules.refused')).at(-1)], [false, { reason }]);
  site.write({ 'policy.cedar': strict });
  await refuses('differs in files:policy');
  await site.sign(ana, bo);
  t.ok(await gateway.reload());

  site.write(lax);
  await refuses('is not newer than');
  site.configure({ signing: undefined });
  await refuses('has been running a signed policy');
  site.configure({ signing: trusting(1, eve) });
  await site.sign(eve);
  site.write({ 'policy.cedar': `${lax['policy.cedar']}\n` });
  await site.sign(eve);
  await refuses('2 of the earlier signers must sign too');
  t.equal((await send(gateway.urls.proxy, '/admin')).status, 403);
  await gateway.close();

  rmSync(join(site.log.folder, 'signed.json'));
  t.match(await failure(start), { message: 'earlier signers' }, 'a restart remembers, from the log if need be');
  await site.sign(ana, bo);
  t.has(await site.check('gateway'), { signers: ['eve'] });
});
