import { createHash } from 'node:crypto';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { pack } from 'tar-stream';
import { asTree } from '../../console/web/process-tree.js';
import { formatTime } from '../../core/clock.js';
import { newId } from '../../core/ids.js';
import { browserOf, button, card, link, showing } from '../support/browser.js';
import { casesOf, decision, named } from '../support/cases.js';
import { consoleOf } from '../support/console.js';
import { startUpstream } from '../support/http.js';
import { signingKey } from '../support/issuer.js';
import { needs } from '../support/needs.js';
import { collect } from '../support/scratch.js';

const HOSTILE = '<img src=x onerror=alert(1)></bdi><script>alert(2)</script>\u202e\u001b[2J';
const AS_TEXT = '<img src=x onerror=alert(1)></bdi><script>alert(2)</script>\\u202e\\u001b[2J';

t.test('a process tree has every process once, whatever their parents claim', async (t) => {
  const drawn = (...pairs) =>
    asTree(pairs.map(([pid, parent]) => ({ pid, parent }))).map((row) => row.branch + row.pid);
  t.same(drawn([4, 2], [1, 0], [2, 1], [3, 1]), ['1', '├─ 2', '│  └─ 4', '└─ 3']);
  t.same(drawn([1, 2], [2, 1], [3, 3]), ['1', '└─ 2', '3']);
});

async function hostileIncident(site, cause) {
  const [incident, log, at] = [newId(Date.now()), await site.workerLog(), formatTime(Date.now())];
  const layer = pack();
  layer.entry({ name: HOSTILE }, '');
  layer.finalize();
  const artifacts = {
    'core.1': `${HOSTILE.slice(0, 28)}needle`,
    'processes.json': JSON.stringify({ processes: [{ pid: 1, name: HOSTILE, started: HOSTILE, command: [HOSTILE] }] }),
    'sockets.json': JSON.stringify({ sockets: [{ protocol: 'unix', state: HOSTILE, path: HOSTILE }] }),
    'rootfs-diff.tar': Buffer.concat(await collect(layer)),
  };
  const opened = { tier: 'full', cause: 'request', contain: [], signalled: at, received: at, workload: 'shop' };
  await log.append({ type: 'incident.opened', incident, ...opened, decision: cause, principal: named(HOSTILE) });
  for (const [name, content] of Object.entries(artifacts)) await site.seal(incident, name, content);
  await log.append({ type: 'incident.closed', incident, status: 'partial', missing: [{ part: 'a', reason: HOSTILE }] });
  await log.checkpoint();
  return incident;
}

t.test('in Chromium', needs('chromium'), async (t) => {
  const browser = await browserOf(t);
  const site = await consoleOf(t);
  const token = await site.token('first', ['investigator', 'approver']);
  const page = await browser.open(`${site.url()}/incidents?tier=full`);
  const main = page.locator('main');

  t.test('a wrong token is refused, and a right one opens the address that was asked for', async (t) => {
    await page.getByLabel('Token').fill('custos_wrong');
    await page.keyboard.press('Enter');
    t.match(await page.getByRole('alert').innerText(), /token/);
    await page.getByLabel('Token').fill(` ${token} `);
    await page.keyboard.press('Enter');
    t.match(await showing(main, 'No incidents'), 'One opens when');
    t.equal(await page.getByLabel('Tier').inputValue(), 'full');
  });

  await t.test('empty and unknown things say what to do', async (t) => {
    for (const [path, words] of Object.entries({
      '/': 'No requests in this time',
      '/requests': 'Nothing is waiting',
      '/timeline?principal=nobody': 'Names must match exactly',
      '/timeline?since=yesterday': 'Write it as in',
      '/records/gateway-99': 'There is no record gateway-99',
      '/incidents/20260105-100000-9f3a61c2b07d': 'There is no incident',
      '/incidents/nonsense': 'this is not an id',
    })) {
      await page.goto(site.url() + path);
      t.notMatch(await showing(main, words), 'cannot be drawn');
    }
  });

  const [, cause] = await casesOf(t, site.folder).write('gateway', [
    decision('ana'),
    decision(HOSTILE, { resource: `/${HOSTILE}`, device: HOSTILE, session: HOSTILE, verdict: 'deny' }),
  ]);
  const incident = await hostileIncident(site, cause);
  await site.grant(token, incident, { reason: HOSTILE });

  t.test("an attacker's text stays text on every page", async (t) => {
    const tab = (name) => [`/incidents/${incident}?tab=${name}`, 'Evidence'];
    for (const [path, name] of [
      ['/', 'Latest incidents'],
      [`/incidents/${incident}`, 'What triggered it'],
      ...['processes', 'connections', 'files'].map(tab),
      [`/timeline?id=${incident}`, 'Records'],
      [`/timeline?id=${incident}`, 'Who and what'],
      [`/records/${cause}`, 'The decision'],
      ['/requests', 'In force'],
    ]) {
      await page.goto(site.url() + path);
      await showing(card(page, name), AS_TEXT);
      t.same(
        [await main.locator('img, script').count(), (await main.textContent()).includes('\u202e')],
        [0, false],
        path,
      );
    }
    await page.goto(site.url() + tab('memory')[0]);
    await page.getByLabel('Text to find').fill('needle');
    await page.keyboard.press('Enter');
    await showing(main, '<img src=x onerror=alert(1)>needle');
    t.same(browser.faults, []);
  });

  t.test('the policy would stop markup, and any call to elsewhere, if the pages let one through', async (t) => {
    const elsewhere = await startUpstream(t);
    await t.rejects(page.evaluate("document.body.innerHTML = '<b>'"), /TrustedHTML/);
    await t.rejects(page.evaluate(`fetch('${elsewhere.url}', { mode: 'no-cors' })`), /Failed to fetch/);
    t.same(elsewhere.seen, []);
  });

  t.test('the keyboard finds and filters, and the address keeps the view', async (t) => {
    await page.goto(site.url());
    await page.getByLabel('Find').waitFor();
    await page.keyboard.press('/');
    await page.keyboard.type('ana\n');
    t.match(await showing(card(page, 'Records'), '/orders'), '1 record');
    await page.getByLabel('Verdict').selectOption('deny');
    await page.getByLabel('Since').fill('2020-01-05T10:00');
    await page.getByLabel('Which').press('Enter');
    await showing(main, 'Nothing matches');
    t.equal(
      decodeURIComponent(new URL(page.url()).search),
      '?principal=ana&verdict=deny&since=2020-01-05T10:00:00.000Z',
    );
    await page.goBack();
    await showing(card(page, 'Records'), '/orders');
    t.same(
      [await page.getByLabel('Start from').inputValue(), await page.getByLabel('Verdict').inputValue()],
      ['principal', ''],
    );
  });

  t.test("the theme follows the system's until it is switched", async (t) => {
    const isDark = async () =>
      Number((await page.evaluate('getComputedStyle(document.documentElement).backgroundColor')).match(/\d+/)) < 128;
    const seen = [await isDark()];
    await page.emulateMedia({ colorScheme: 'dark' });
    seen.push(await isDark());
    await button(page, 'Theme').click();
    await page.reload();
    await button(page, 'Theme').waitFor();
    t.same([...seen, await isDark()], [false, true, false]);
  });

  t.test('a new tab is signed in by the others, and signing out ends them all', async (t) => {
    const tab = await page.context().newPage();
    await tab.goto(`${site.url()}/requests`);
    await card(tab, 'In force').waitFor();
    await button(tab, 'Sign out').click();
    await page.getByLabel('Token').waitFor();
    t.equal(await page.evaluate('sessionStorage.length'), 0);
  });

  t.test('periods are approved in words, and an operator is not offered evidence', async (t) => {
    await site.start({ retention: { full: '7d' } });
    const olga = await site.token('olga', 'operator');
    await site.call(olga, '/v1/retention', { reason: 'shorter' });
    const tab = await browser.open(`${site.url()}/requests#token=${olga}`);
    t.match(await showing(card(tab, 'Waiting for approval'), 'shorter'), /routine 365d.*full 7d/s);
    await tab.goto(`${site.url()}/incidents/${incident}`);
    await showing(card(tab, 'Evidence'), 'cannot read evidence');
    t.equal(await button(tab, 'Request access').count(), 0);
  });

  t.test('OIDC signs in with a code and PKCE, and takes no answer that it did not ask for', async (t) => {
    let asked;
    const idp = await startUpstream(t, async (request, response) => {
      const { pathname, searchParams } = new URL(request.url, idp.url);
      if (pathname === '/authorize') {
        asked = Object.fromEntries(searchParams);
        return response.writeHead(302, { location: `${asked.redirect_uri}?code=c1&state=${asked.state}` }).end();
      }
      const verifier = new URLSearchParams(await text(request)).get('code_verifier') ?? '';
      const proven = createHash('sha256').update(verifier).digest('base64url') === asked?.code_challenge;
      const answer =
        pathname === '/token'
          ? proven && { id_token: await key.sign({ aud: 'console', nonce: asked.nonce, roles: ['investigator'] }) }
          : { issuer: idp.url, authorization_endpoint: `${idp.url}/authorize`, token_endpoint: `${idp.url}/token` };
      response.end(JSON.stringify(answer));
    });
    const key = signingKey('k1', idp.url);
    const other = await consoleOf(t, {
      console: {
        issuers: [{ issuer: idp.url, audience: 'console', jwks: 'jwks.json' }],
        signIn: { clientId: 'console' },
      },
      files: { 'jwks.json': { keys: [key.jwk] } },
    });
    const visitor = await browser.open(`${other.url()}/?code=c1&state=forged`);
    t.match(await visitor.getByRole('alert').innerText(), 'not to a sign-in that began in this tab');
    await visitor.goto(`${other.url()}/incidents?tier=full`);
    await button(visitor, 'Sign in with your organization').click();
    await link(visitor, 'Timeline').waitFor();
    t.has(asked, { response_type: 'code', code_challenge_method: 'S256', client_id: 'console' });
    t.equal(visitor.url(), `${other.url()}/incidents?tier=full`);
    t.has(await other.recorded('signed.in'), { by: { iss: idp.url, sub: 'ana' } });
  });
});
