import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { browserOf, button, card, downloaded, link, showing } from '../support/browser.js';
import { custos } from '../support/custos.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';

const isRunning = (pid) => existsSync(`/proc/${pid}`) && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));

t.test("from the demo's link to a case that verifies anywhere", needs('ptrace', 'chromium'), async (t) => {
  const demo = await custos(['demo', '--keep', '--json'], { env: { PATH: process.env.PATH, TMPDIR: scratch(t) } });
  const steps = Object.fromEntries(demo.lines().map((line) => [line.step, line]));
  const { investigator, approver, pid } = steps.console;
  t.teardown(() => isRunning(pid) && process.kill(pid, 'SIGKILL'));
  t.same([demo.code, demo.stderr], [0, '']);
  const [{ folder }, [secret]] = [steps.end, steps.with.text.match(/card-\w+/)];
  const keys = readdirSync(join(folder, 'keys'))
    .filter((name) => name.endsWith('.vkey'))
    .flatMap((name) => ['--key', readFileSync(join(folder, 'keys', name), 'utf8').trim()]);
  const browser = await browserOf(t);
  const [page, second] = [await browser.open(investigator), await browser.open(approver)];
  const evidence = card(page, 'Evidence');

  t.test('the link signs you in on the incident, and leaves no token in the address', async (t) => {
    t.match(await showing(card(page, 'What triggered it'), 'tripwire'), /GET \/admin\/export\s+mallory/);
    t.equal(page.url(), investigator.split('#')[0]);
    t.match(await card(page, 'The race').innerText(), /before the kill.*Signal.*Frozen.*Captured.*Contained.*of 10 s/s);
    t.same(await page.context().cookies(), []);
  });

  t.test('evidence opens only once a second person has approved', async (t) => {
    await page.getByLabel('Why you need it').fill('ticket 4711');
    t.equal(await link(page, 'Memory').count(), 0);
    await page.keyboard.press('Enter');
    await showing(evidence, 'Waiting for a second person');
    t.match(await showing(card(second, 'Waiting for approval'), '4711'), /demo-investigator.*Read evidence.*for 1h/s);
    await button(second, 'Approve').click();
    t.match(await showing(evidence, 'Executable'), /Approved by demo-approver.*shop\.m?js/s);
    await link(page, 'Connections').click();
    t.match(
      await showing(evidence, 'Remote'),
      new RegExp(`established\\s+${steps.with.text.match(/127\.0\.0\.1:\d+/)}`),
    );
  });

  t.test('memory is searched, and the text is neither in the address nor on record', async (t) => {
    await link(page, 'Memory').click();
    for (const [text, shown] of [
      [`${secret}-not`, 'Not found'],
      [secret, 'Context'],
    ]) {
      await page.getByLabel('Text to find').fill(text);
      await button(page, 'Search').click();
      await showing(evidence, shown);
    }
    t.equal(await page.locator('mark').first().innerText(), secret);
    await showing(card(page, 'Chain of custody'), '(search)');
    t.notMatch(page.url() + (await custos(['log', '--json'], { cwd: folder })).stdout, secret);
  });

  t.test('the export takes another approval, and verifies in an empty folder', async (t) => {
    await page.getByLabel('Why it must leave').fill('for counsel');
    await button(page, 'Request export').click();
    t.match(await showing(card(second, 'Waiting for approval'), 'for counsel'), /Export a case.*not encrypted/s);
    await button(second, 'Approve').click();
    const cwd = scratch(t);
    const name = await downloaded(page, 'Download the case', cwd);
    t.match(await custos(['verify', name, ...keys], { cwd }), { code: 0, stderr: '' });
    const bytes = readFileSync(join(cwd, name));
    bytes[bytes.indexOf(secret)] ^= 1;
    writeFileSync(join(cwd, name), bytes);
    t.match(await custos(['verify', name, ...keys], { cwd }), { code: 1 });
  });

  t.test('a revoked grant closes the evidence on the open page', async (t) => {
    await button(second.getByRole('row', { name: 'ticket 4711' }), 'Revoke').click();
    await button(page, 'Request access').waitFor();
    t.equal(await page.locator('mark').count(), 0);
  });

  t.test('the timeline leads to a decision, with its policy and a proof that verifies', async (t) => {
    await link(page, 'Open its timeline').click();
    const records = await showing(card(page, 'Records'), 'contained');
    t.match(records, /orders\/import.*admin\/export.*hold\.active.*contained.*evidence\.released/s);
    t.notMatch(records, /\bana\b/);
    t.match(await card(page, 'Who and what').textContent(), /principal mallory/);
    await link(card(page, 'Records'), steps.tripwire.text.match(/gateway-\d+/)[0]).click();
    t.match(await showing(card(page, 'The policy in force'), 'policy.cedar'), 'no-export');
    const cwd = scratch(t);
    const name = await downloaded(page, 'Download the proof', cwd);
    t.match(await custos(['verify', name, ...keys], { cwd }), { code: 0 });
  });

  t.test('the overview counts the decisions, and tells when a log stops verifying', async (t) => {
    await link(page, 'Overview').click();
    t.match(await showing(page.locator('main'), 'Every log verifies'), /6 allowed\s+3 denied.*\d of 4 full captures/s);
    const log = join(folder, 'data/logs/gateway');
    const file = join(
      log,
      readdirSync(log).find((name) => name.endsWith('.jsonl')),
    );
    writeFileSync(file, readFileSync(file, 'utf8').replace('"sub":"mallory"', '"sub":"mallary"'));
    await until('a check to fail', async () => {
      await button(page, 'Check now').click();
      return page.getByText('Something does not verify').isVisible();
    });
    t.match(await card(page, 'Integrity').innerText(), /failed\s+gateway/);
  });

  t.test('nothing came from elsewhere, and the console ends with its folder', async (t) => {
    t.same([browser.faults, [...browser.origins]], [[], [new URL(investigator).origin]]);
    rmSync(join(folder, 'custos.yaml'));
    await until('the console to end', () => !isRunning(pid));
    t.match(await showing(page.getByRole('alert'), 'does not answer'), 'Try again');
  });
});
