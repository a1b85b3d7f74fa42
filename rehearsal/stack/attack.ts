// `docker compose run --rm attack`. Every line reports what has just been observed, from outside and with no key.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../../core/errors.js';
import type { IncidentSummary } from '../../recorder/incidents.js';

const [GATEWAY, ISSUER, CONSOLE] = ['http://gateway:8080', 'http://issuer:8060', 'http://console:8070'];
const WAIT_MS = 60_000;
const POLL_MS = 200;

async function ask(url: string, expected: number, token?: string, body?: string): Promise<Response> {
  const reply = await fetch(url, {
    method: body === undefined ? 'GET' : 'POST',
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body,
    signal: AbortSignal.timeout(WAIT_MS),
  }).catch(() => {
    throw new Error(`${url} does not answer. Start the stack with "docker compose up --wait".`);
  });
  if (reply.status !== expected) throw new Error(`${url} answered ${reply.status}, not ${expected}.`);
  return reply;
}

async function tokenOf(sub: string, role: string, aud = 'shop'): Promise<string> {
  return (await ask(`${ISSUER}/token?${new URLSearchParams({ sub, role, aud })}`, 200, undefined, '')).text();
}

async function waitFor<T>(what: string, probe: () => Promise<T | undefined>): Promise<T> {
  for (const limit = Date.now() + WAIT_MS; Date.now() < limit; await delay(POLL_MS)) {
    const found = await probe().catch(() => undefined);
    if (found) return found;
  }
  throw new Error(`Gave up waiting for ${what}. "docker compose logs" may say why.`);
}

async function attack(): Promise<void> {
  const [ana, mallory, investigator, approver] = await Promise.all([
    tokenOf('ana', 'customer'),
    tokenOf('mallory', 'customer'),
    tokenOf('ivy', 'investigator', 'custos-console'),
    tokenOf('bo', 'approver', 'custos-console'),
  ]);
  const secret = `card-${randomBytes(12).toString('hex')}`;
  await ask(`${GATEWAY}/orders/pay`, 200, ana, secret);
  console.log(`1. Ana pays with a secret that is only ever in the shop's memory: ${secret}`);

  const listener = createServer((socket) => socket.on('error', () => {})).listen(0);
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  await ask(`${GATEWAY}/orders/import?port=${port}`, 200, mallory);
  const decision = (await ask(`${GATEWAY}/admin/export`, 403, mallory)).headers.get('custos-decision') ?? '';
  console.log(`2. Mallory makes the shop connect to her port ${port}, and trips a wire: 403, record ${decision}.`);

  const { id, status, contained, missing, timings } = await waitFor('the incident to close', async () => {
    const reply = await ask(`${CONSOLE}/v1/incidents`, 200, investigator);
    const { incidents } = (await reply.json()) as { incidents: IncidentSummary[] };
    return incidents.find(
      (each) => each.status !== 'open' && each.tier === 'full' && each.decisions.includes(decision),
    );
  });
  for (const { part, reason } of missing) console.log(`   Missing ${part}: ${reason}`);
  if (status === 'failed' || !contained)
    throw new Error(`Incident ${id} is ${status}, and the shop was ${contained ? '' : 'not '}killed.`);
  const [held, captured] = [timings.signalToHoldMs, timings.captureMs].map((ms) => ms?.toFixed(0));
  console.log(`3. The worker froze the shop ${held} ms later, captured it in ${captured} ms, and killed it.`);

  const orders = await waitFor('the shop to restart', async () => (await ask(`${GATEWAY}/`, 200)).text());
  console.log(`4. Docker has restarted the shop, which now remembers ${orders.trim()}.`);

  const link = process.env.CONSOLE_LINK ?? CONSOLE;
  console.log(`5. Incident ${id} is ${status}. Open it as an investigator, and ask for access:
   ${link}/incidents/${id}#token=${investigator}
   Approve that in another tab, as the second person. Then search the memory for Ana's secret.
   ${link}/requests#token=${approver}`);
}

await attack().catch((error: unknown) => {
  console.error(messageOf(error));
  process.exitCode = 1;
});
process.exit();
