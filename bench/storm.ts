import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import autocannon from 'autocannon';
import { formatTime, now } from '../core/clock.js';
import type { Stage } from '../rehearsal/stage.js';
import { readStatus } from '../worker/host/processes.js';
import { Site } from './site.js';
import { interleave, printTable, ratios, spread } from './statistics.js';

const ROUNDS = 5;
const STORM = 10_000;
const TOKEN = randomBytes(16).toString('hex');
const RULES = [{ when: { severity: 'critical' }, tier: 'full' }, { tier: 'targeted' }];

const alert = (container: string, rule: string, priority: string): string =>
  JSON.stringify({
    time: formatTime(now()),
    rule,
    priority,
    output: 'x'.repeat(600),
    output_fields: { 'container.id': container },
  });

/** A new worker that takes Falco's alerts about one container. */
async function startSite(stage: Stage): Promise<{ site: Site; url: string }> {
  const site = new Site(stage);
  await site.startContainer(0);
  await site.start({ look: { memory: 'core', contain: [] } }, { falco: { token: TOKEN, merge: '0s', rules: RULES } });
  return { site, url: `${(await site.worker?.ready)?.admin}/v1/signals/falco?token=${TOKEN}` };
}

/** Distinct alerts, as fast as the worker answers: half about its container, and half about ones that it must look for. */
function storm(url: string, site: Site, amount: number, atHalf: () => void = () => {}): Promise<unknown> {
  let sent = 0;
  const setupRequest = (request: autocannon.Request): autocannon.Request => {
    if (++sent === amount / 2) atHalf();
    return { ...request, body: alert(sent % 2 ? site.id : randomBytes(6).toString('hex'), `rule ${sent}`, 'Warning') };
  };
  return autocannon({ url, method: 'POST', connections: 16, amount, requests: [{ setupRequest }] });
}

/** What a storm of alerts costs a critical one in the middle of it, and the worker's memory. */
export async function benchStorm(stage: Stage): Promise<void> {
  const toFrozen = (amount: number) => async (): Promise<number> => {
    const { site, url } = await startSite(stage);
    const critical = (): Promise<unknown> => fetch(url, { method: 'POST', body: alert(site.id, 'shell', 'Critical') });
    await critical();
    await site.fullCapture(1);
    await (amount > 0 ? storm(url, site, amount, critical) : delay(500).then(critical));
    const { timings } = await site.fullCapture(2);
    await site.stop();
    return timings.signalToHoldMs as number;
  };
  const peak = (amount: number) => async (): Promise<number> => {
    const { site, url } = await startSite(stage);
    await storm(url, site, amount);
    const kibibytes = Number.parseInt(readStatus(site.worker?.process.pid as number, 'VmHWM') as string, 10);
    await site.stop();
    return kibibytes / 1024;
  };
  const ms = await interleave(ROUNDS, { quiet: toFrozen(0), storm: toFrozen(STORM) });
  const mib = await interleave(2, { small: peak(STORM), large: peak(STORM * 10), larger: peak(STORM * 30) });
  printTable(
    ['Critical alert to frozen, quiet, ms', 'In a storm, ms', 'Ratio'],
    [[spread(ms.quiet, 1), spread(ms.storm, 1), spread(ratios(ms.storm, ms.quiet), 1)]],
  );
  printTable(
    ["Worker's peak after 10,000 alerts, MiB", '100,000', '300,000'],
    [[spread(mib.small, 0), spread(mib.large, 0), spread(mib.larger, 0)]],
  );
}
