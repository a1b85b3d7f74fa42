import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import autocannon from 'autocannon';
import { formatTime, now } from '../core/clock.js';
import { containersLack } from '../rehearsal/stage.js';
import type { Benchmark, Run, Values } from './benchmark.js';
import { show, showNumber, table } from './findings.js';
import { Site } from './site.js';

const PLANS = {
  quick: { alerts: 2000, rounds: 1, peaks: [2000], peakRounds: 1 },
  full: { alerts: 10_000, rounds: 7, peaks: [10_000, 100_000, 300_000], peakRounds: 2 },
};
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

/** Starts a worker that takes Falco's alerts about one container, and gives their address. */
async function listen(site: Site): Promise<string> {
  await site.startContainer(0);
  await site.start({ look: { memory: 'core', contain: [] } }, { falco: { token: TOKEN, merge: '0s', rules: RULES } });
  return `${(await site.worker?.ready)?.admin}/v1/signals/falco?token=${TOKEN}`;
}

/** Distinct alerts, as fast as the worker answers: half about its container, and half about ones that it must look for. */
function send(url: string, site: Site, amount: number, atHalf: () => void = () => {}): Promise<unknown> {
  let sent = 0;
  const setupRequest = (request: autocannon.Request): autocannon.Request => {
    if (++sent === amount / 2) atHalf();
    return { ...request, body: alert(sent % 2 ? site.id : randomBytes(6).toString('hex'), `rule ${sent}`, 'Warning') };
  };
  return autocannon({ url, method: 'POST', connections: 16, amount, requests: [{ setupRequest }] });
}

async function measure({ form, stage, interleave }: Run): Promise<void> {
  const { alerts, rounds, peaks, peakRounds } = PLANS[form];
  const toFrozen = (amount: number) => (): Promise<Values> =>
    Site.within(stage, async (site) => {
      const url = await listen(site);
      const critical = (): Promise<unknown> =>
        fetch(url, { method: 'POST', body: alert(site.id, 'shell', 'Critical') });
      await critical();
      await site.fullCapture(1);
      await (amount > 0 ? send(url, site, amount, critical) : delay(500).then(critical));
      return { alerts: amount, ms: (await site.fullCapture(2)).timings.signalToHoldMs };
    });
  const peak = (amount: number) => (): Promise<Values> =>
    Site.within(stage, async (site) => {
      await send(await listen(site), site, amount);
      return { peakMiB: site.workerPeakMiB() };
    });
  await interleave('critical', rounds, { quiet: toFrozen(0), storm: toFrozen(alerts) });
  await interleave('peak', peakRounds, Object.fromEntries(peaks.map((amount) => [showNumber(amount), peak(amount)])));
}

export const storm: Benchmark = {
  title: "What a storm of alerts costs a critical one, and the worker's memory",
  lacks: containersLack,
  measure,
  report(attempts) {
    const [quiet, stormy] = [attempts.of('critical', 'quiet'), attempts.of('critical', 'storm')];
    const peaks = attempts.of('peak');
    return [
      table(
        ['Critical alert to frozen, quiet, ms', 'In a storm, ms', 'Ratio'],
        [[show(quiet.median('ms'), 1), show(stormy.median('ms'), 1), show(stormy.ratio(quiet, 'ms'), 1)]],
      ),
      table(
        ['Alerts', "The worker's peak, MiB"],
        peaks.arms().map((arm) => [arm, show(peaks.of('peak', arm).median('peakMiB'))]),
      ),
    ];
  },
};
