import { findProgram } from '../core/programs.js';
import type { Arms, Benchmark, Run } from './benchmark.js';
import { type Callers, makeCallers } from './traffic/callers.js';
import { ENGINES, Gateways, type Variant } from './traffic/gateways.js';
import { autocannonLoad, type Load, wrkLoad } from './traffic/load.js';
import { peerLacks, startPeer } from './traffic/peer.js';
import { sharesOf } from './traffic/profile.js';
import { armOf, PEER, reportRequests } from './traffic/report.js';
import { startUpstream } from './traffic/servers.js';

const FORMS = {
  quick: { seconds: 1, rounds: 2, autocannonRounds: 1, warmUp: 20_000 },
  full: { seconds: 3, rounds: 9, autocannonRounds: 6, warmUp: 60_000 },
};

/** A system that let everything through would be fast, and prove nothing. */
async function requireGuarded(url: string, { tokens: [token = ''], stranger }: Callers): Promise<void> {
  const forged = stranger.replace(/\..*\./, /\..*\./.exec(token)?.[0] as string);
  for (const [who, given, path, allowed] of [
    ['a customer', token, '/orders/1', true],
    ['a customer', token, '/admin/export', false],
    ['a stranger', stranger, '/orders/1', false],
    ['a forged token', forged, '/orders/1', false],
  ] as const) {
    const reply = await fetch(url + path, { headers: { authorization: `Bearer ${given}` } });
    await reply.text();
    if (!(allowed ? [200] : [401, 403]).includes(reply.status))
      throw new Error(`${url} answered ${reply.status} to ${who} at ${path}`);
  }
}

async function measure(run: Run): Promise<void> {
  const { stage } = run;
  const { seconds, rounds, autocannonRounds, warmUp } = FORMS[run.form];
  const callers = makeCallers(stage.folder);
  const upstream = await startUpstream(stage);
  const [autocannon, wrk] = [autocannonLoad(stage, callers), wrkLoad(stage, callers)];
  const main = wrk ?? autocannon;
  const lacking = [peerLacks(), wrk ? undefined : 'wrk'].filter((what) => what !== undefined);
  for (const arm of lacking) run.keep({ series: 'lacks', arm, round: 0, values: {} });

  const peer = peerLacks() ? undefined : await startPeer(stage, callers, upstream);
  if (peer) await requireGuarded(peer.url, callers);
  await peer?.measure(autocannon, seconds);
  const subjects = [];
  for (const engine of ENGINES.filter((each) => each !== 'OPA' || findProgram('opa'))) {
    const variants: Variant[] = subjects.length === 0 ? ['written', 'synced', 'targeted'] : ['written'];
    if (engine === 'Cedar') variants.push('asked');
    const gateways = await Gateways.start({ stage, callers, upstream }, engine, variants);
    await requireGuarded(gateways.url, callers);
    // Each new kind of request makes V8 compile again, on the one core. So all kinds come first, and the long run last.
    await gateways.measure(autocannon, 1, 'unrecorded');
    for (const variant of variants.slice(1)) await gateways.measure(main, seconds, variant);
    for (let served = 0; served < warmUp; ) served += (await gateways.measure(main, 1, 'written')).requests as number;
    subjects.push({ engine, variants, gateways });
  }

  const all = subjects.flatMap(({ engine, variants, gateways }) =>
    [...variants, 'unrecorded' as const].map((variant) => ({ arm: armOf(engine, variant), variant, gateways })),
  );
  const armsOf = (load: Load, chosen: typeof all): Arms => ({
    ...(peer && { [PEER]: () => peer.measure(load, seconds) }),
    ...Object.fromEntries(
      chosen.map(({ arm, variant, gateways }) => [arm, () => gateways.measure(load, seconds, variant)]),
    ),
  });
  await run.interleave(wrk ? 'wrk' : 'autocannon', rounds, armsOf(main, all));
  const plain = all.filter(({ variant }) => variant === 'written');
  if (wrk) await run.interleave('autocannon', autocannonRounds, armsOf(autocannon, plain));

  for (const { arm, variant, gateways } of all.filter(
    ({ variant }) => variant !== 'unrecorded' && variant !== 'synced',
  ))
    await run.attempt('profile', arm, 0, async () => {
      await gateways.order('startProfile');
      await gateways.measure(main, seconds, variant);
      return sharesOf(await gateways.order('stopProfile'));
    });
}

/** The gateway with each engine, against nginx with an OPA server, and against itself with one thing changed. */
export const requests: Benchmark = { title: 'Requests', measure, report: reportRequests };
