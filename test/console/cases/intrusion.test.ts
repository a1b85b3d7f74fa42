import { cpSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { formatTime, now } from '../../../core/clock.js';
import { loadConfig } from '../../../core/config/load.js';
import { startGateway } from '../../../gateway/gateway.js';
import { casesOf, decision, named } from '../../support/cases.js';
import { falcoAlert, post, TOKEN } from '../../support/detectors.js';
import { gatewayFolder } from '../../support/gateway.js';
import { send } from '../../support/http.js';
import { bearer, ISSUER } from '../../support/issuer.js';
import { logIn } from '../../support/logs.js';
import { needs } from '../../support/needs.js';
import { quiet, writeFiles } from '../../support/scratch.js';
import { BOTH, siteOf } from '../../support/site.js';
import { generatedId, runcVictim } from '../../support/workloads.js';

const BENIGN = 100_000;
const OFFICE = '198.51.100.7';

/** Some benign principals are denied, roam, are risky, or have a service act for them. Many share the intruder's address. */
function benign(n) {
  const user = n % 499;
  return decision(`user-${user}`, {
    resource: `/orders/${n % 101}`,
    device: `laptop-${user}`,
    source: user % 10 === 0 ? OFFICE : `10.${user % 7 === 0 ? n % 2 : 0}.${user >> 8}.${user & 255}`,
    workload: n % 5 === 0 ? 'billing' : 'shop',
    ...(user % 11 === 0 && n % 13 === 0 && { verdict: 'deny', reason: 'policy', status: 403 }),
    ...(user % 50 === 1 && { actors: [named('reporting')] }),
    ...(user % 97 === 3 && { risk: 80 }),
  });
}

t.test(
  'an intrusion among 100,000 benign decisions of two gateways is rebuilt from the alert alone',
  needs('root', 'runc'),
  async (t) => {
    const settings = {
      gateway: { trustedProxies: '127.0.0.1' },
      routes: [{ path: '/billing/*', workload: 'billing' }, { workload: 'shop' }],
    };
    const victim = await runcVictim(t, { id: generatedId() });
    const site = await siteOf(t, undefined, {
      ...settings,
      signals: { falco: { token: TOKEN, rules: [{ tier: 'full', contain: 'kill' }] } },
      workloads: { shop: { ...victim.workload, window: '30s' }, billing: { runtime: 'process', pidFile: 'none' } },
    });
    const a = { ...site, writer: 'gateway' };
    const b = { ...(await gatewayFolder(t, { ...settings, replica: 'b' })), writer: 'gateway-b' };
    const cases = casesOf(t, a.folder);
    const steps = [];

    let written = 0;
    const crowd = async () => {
      for (const { folder, writer } of [a, b])
        await casesOf(t, folder).write(
          writer,
          Array.from({ length: BENIGN / 8 }, () => benign(written++)),
          { segmentBytes: 2 ** 22 },
        );
    };
    /** Real requests through a real gateway, each followed by a benign one from the same address. */
    const through = async ({ file }, ...requests) => {
      const read = () => loadConfig(file);
      const gateway = await startGateway({ config: read(), read, logger: quiet });
      for (const [token, address, path, more] of requests) {
        const from = { 'x-forwarded-for': address };
        steps.push((await send(gateway.urls.proxy, path, { headers: { ...token, ...from }, ...more })).id);
        await send(gateway.urls.proxy, '/orders/1', {
          headers: { ...(await bearer({ sub: 'bystander', sid: 'other' })), ...from },
        });
      }
      await gateway.close();
    };

    const stolen = await bearer({ sub: 'ana', sid: 'first', device_id: 'laptop-ana' });
    const exchanged = await bearer({ sub: 'exporter', act: { sub: 'ana' }, sid: 'exchanged', device_id: 'unknown-1' });
    const second = await bearer({ sub: 'temp-admin', sid: 'second', device_id: 'unknown-1' });
    await through(a, [stolen, '192.0.2.10', '/orders/7']);
    await crowd();
    await through(
      b,
      [stolen, OFFICE, '/orders/8'],
      [stolen, OFFICE, '/admin/users'],
      [stolen, OFFICE, '/.git/config'],
      [stolen, OFFICE, '/orders/8'],
    );
    await crowd();
    const exchangedAt = formatTime(now());
    await through(a, [exchanged, OFFICE, '/billing/export'], [exchanged, OFFICE, '/orders/9']);
    await crowd();
    await through(b, [second, '203.0.113.66', '/orders/3'], [second, '203.0.113.66', '/upload', { method: 'POST' }]);
    await crowd();
    t.equal(written, BENIGN);
    cpSync(logIn(b.folder, b.writer).folder, logIn(a.folder, b.writer).folder, { recursive: true });
    cpSync(join(b.folder, 'keys/gateway-b.vkey'), join(cases.keysDir, 'gateway-b.vkey'));

    const [worker, planted] = [await site.start('worker'), await victim.plant()];
    await post(worker.urls.admin, '/v1/signals/falco', falcoAlert(victim.id));
    const closed = await site.closed();
    await worker.stop();
    const [incident, [alert]] = [closed.id, closed.signals];
    t.same([await site.recovered(closed, planted), closed.contained, victim.isAlive()], [BOTH, true, false]);
    steps.push(alert, ...(await site.steps(closed)).map(({ id }) => id));
    steps.push(...(await cases.write('console', [{ type: 'access.requested', incident, by: named('user-3') }])));

    writeFiles(a.folder, {
      'idp.csv': `time,action,principal,actor,issuer\n${exchangedAt},exchange,exporter,ana,${ISSUER}\n${exchangedAt},sign-in,user-5,,${ISSUER}\n`,
    });
    const [{ sha256 }] = (await cases.custos('import', 'idp.csv', '--json')).lines();
    steps.splice(5, 0, `import.${sha256.slice(0, 16)}-2`);

    const { code, lines, stderr } = await cases.custos('timeline', alert, '--json');
    const story = lines();
    t.same([code, story.map(({ id }) => id)], [0, steps], 'every step, in order, and nothing else');
    t.same(new Set(story.flatMap(({ principal }) => principal?.sub ?? [])), new Set(['ana', 'exporter', 'temp-admin']));
    t.same(
      new Set(story.map(({ timeline }) => timeline.clock.replace(/\..*/, ''))),
      new Set(['gateway', 'gateway-b', 'import', 'worker', 'console']),
    );
    t.match(story.find(({ resource }) => resource === '/upload').timeline, {
      strength: 'inferred',
      links: [
        { basis: 'start', value: alert },
        {
          basis: 'workload',
          value: 'ana',
          why: /stands out among 50\d callers of shop.*was denied; used one token from several addresses; alone asked for/,
        },
        { basis: 'device', value: 'unknown-1' },
      ],
    });
    t.match(stderr, /That ana caused it is inferred/);
    const again = await cases.timeline(['incident', incident]);
    t.match(
      again.links.find(({ value }) => value === OFFICE),
      { followed: false, strength: 'weak', why: /also used by at least 51 other principals/ },
    );
    t.same(
      again.entries.map(({ id }) => id),
      steps,
      'the incident tells the same',
    );
  },
);
