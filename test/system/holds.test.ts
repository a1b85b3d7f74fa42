import { join } from 'node:path';
import t from 'tap';
import { z } from 'zod';
import { openApi } from '../../worker/api/openapi.js';
import { post, TOKEN } from '../support/detectors.js';
import { send } from '../support/http.js';
import { needs } from '../support/needs.js';
import { scratch, until } from '../support/scratch.js';
import { BOTH, siteOf } from '../support/site.js';
import { generatedId, isFrozen, runcVictim } from '../support/workloads.js';

const RUNC = needs('root', 'runc');
const { responses } = openApi().paths['/v1/holds'].post;

/** Calls the API, and holds each answer to the OpenAPI document. */
async function hold(worker, body, key?) {
  const reply = await post(worker.urls.admin, '/v1/holds', body, {
    headers: { authorization: `Bearer ${TOKEN}`, ...(key && { 'idempotency-key': key }) },
  });
  const { schema } = responses[reply.status].content['application/json'];
  return { code: reply.status, ...z.fromJSONSchema({ ...schema, additionalProperties: false }).parse(reply.json()) };
}

t.test('a playbook that asks first may kill at once, and can safely ask again', RUNC, async (t) => {
  const victim = await runcVictim(t);
  const planted = await victim.plant();
  const site = await siteOf(t, victim.workload, { worker: { listen: 0, holds: { token: TOKEN } } });
  let worker = await site.start('worker');
  const asked = { container: victim.id, reason: 'run 7' };
  const [answer, twin, keyed] = await Promise.all([
    hold(worker, asked),
    hold(worker, asked),
    hold(worker, asked, 'run-7'),
  ]);
  process.kill(victim.pid, 'SIGKILL');
  t.has(answer, { code: 200, proceed: true, workload: 'shop', status: 'complete', contained: false });
  t.same([twin, keyed], [answer, answer]);
  const incident = await site.closed();
  t.has(incident, { id: answer.incident, cause: 'playbook', status: 'complete' });
  t.same(await site.recovered(incident, planted), BOTH);

  await worker.stop();
  await (await site.start('worker')).stop();
  worker = await site.start('worker');
  t.same(
    [await hold(worker, asked), await hold(worker, asked, 'run-7')],
    [answer, answer],
    'with the workload gone, and the worker restarted',
  );
  t.has(await hold(worker, { workload: 'shop' }), { code: 404, error: 'unknown-target' });
  t.has(await hold(worker, { workload: 'shop' }, 'run-7'), { code: 422 });

  victim.remove();
  await victim.start();
  t.same(await hold(worker, asked, 'run-7'), answer);
  t.not((await hold(worker, asked)).incident, answer.incident, 'a successor is captured anew');
  t.equal((await site.incidents()).length, 2);
});

t.test(
  'it may leave the workload paused where that is permitted, and is told when nothing was got',
  RUNC,
  async (t) => {
    const victim = await runcVictim(t, { id: generatedId() });
    const site = await siteOf(
      t,
      { ...victim.workload, memory: 'core' },
      {
        budget: { rate: 0, burst: 1 },
        worker: { listen: 0, holds: { token: TOKEN, contain: 'pause' } },
      },
    );
    const worker = await site.start('worker');
    for (const [body, code, message] of [
      [{ workload: 'shop', contain: ['kill'] }, 403, /worker\.holds\.contain/],
      [{}, 400, /"workload", "container" or "pod"/],
      ['not json', 400, /one JSON object/],
      [{ workload: 'shpo' }, 404, /Did you mean "shop"/],
      [{ workload: 'shop', contain: 'paws' }, 400, /Did you mean "pause"/],
      [{ container: victim.id.slice(0, 8) }, 400, /at least 12 digits/],
      [{ workload: 'shop', container: victim.id.slice(0, 8) }, 400, /at least 12 digits/],
      [{ container: 'another' }, 404, /no workload of this worker/],
    ])
      t.match(await hold(worker, body), { code, message });
    t.has(await site.contain('--action', 'none'), { tier: 'full' }, "an operator's order leaves the budget whole");
    const pause = { container: `/${victim.id}`, contain: 'pause' };
    const first = await hold(worker, pause);
    t.has(first, { status: 'complete', contained: true });
    t.same([await hold(worker, { ...pause, contain: ['pause'] }), isFrozen(victim.pid)], [first, true]);
    t.same([(await site.custos('resume', 'shop')).code, isFrozen(victim.pid)], [0, false]);
    const second = await hold(worker, pause);
    t.same(
      [second.incident === first.incident, second.contained, isFrozen(victim.pid)],
      [false, true, true],
      'after a resume, the same body is no retry',
    );
    t.has(await hold(worker, { container: `containerd://${victim.id}` }), { code: 200 });
    t.has(await hold(worker, { workload: 'shop' }), { proceed: true, status: 'failed' }, 'the budget is spent');
    t.match(
      await site.contain('--action', 'none'),
      { tier: 'full', refused: undefined },
      "but not for an operator's order",
    );
    await until('the rate limit', async () => (await hold(worker, {})).code === 429);
  },
);

t.test('it says "go ahead" only where it has looked, and tells a wrong token from none', needs('root'), async (t) => {
  const folder = scratch(t, { 'own.pid': `${process.pid}`, 'junk.pid': 'junk' });
  const byFile = (name) => ({ runtime: 'process', pidFile: join(folder, name) });
  const workloads = {
    shop: byFile('none.pid'),
    junk: byFile('junk.pid'),
    parent: byFile('own.pid'),
    gone: { runtime: 'docker', container: 'gone', socket: join(folder, 'none.sock') },
    pods: { runtime: 'containerd', namespace: 'shop', root: join(folder, 'unmounted') },
  };
  const site = await siteOf(t, {}, { workloads, worker: { listen: 0, holds: { token: TOKEN } } });
  const worker = await site.start('worker');
  for (const [body, code, message] of [
    [{ workload: 'shop' }, 404, /pid file/],
    [{ pod: { namespace: 'other', name: 'web-0' } }, 404, /no workload/],
    [{ workload: 'junk' }, 503, /does not begin with a pid/],
    [{ workload: 'gone' }, 503, /none\.sock failed/],
    [{ container: 'gone' }, 503, /none\.sock failed/],
    [{ pod: { namespace: 'shop', name: 'web-0' } }, 503, /no folder .*unmounted/],
    [{ workload: 'parent' }, 409, /is never held/],
  ])
    t.match(await hold(worker, body), { code, message }, JSON.stringify(body));
  const told = async (headers) => (await post(worker.urls.admin, '/v1/holds', {}, { headers })).json().message;
  t.match([await told({}), await told({ authorization: 'Bearer other' })], [/needs a token/, /token is not the one/]);
});

t.test('during a hold, a request waits at the gateway and is served after the thaw', RUNC, async (t) => {
  const victim = await runcVictim(t);
  await victim.order('grow', 128);
  const site = await siteOf(
    t,
    { ...victim.workload, release: 'durable-commit' },
    { gateway: { heldWait: '1m' }, worker: { listen: 0, holds: { token: TOKEN } } },
  );
  const [worker, { url }] = await Promise.all([site.start('worker'), site.gateway()]);
  const holding = hold(worker, { workload: 'shop' });
  await site.recorded('capture.finished');
  t.ok(isFrozen(victim.pid));
  t.same([(await send(url, '/')).status, isFrozen(victim.pid)], [200, false]);
  t.has(await holding, { status: 'complete' });
});
