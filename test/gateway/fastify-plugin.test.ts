import fastify from 'fastify';
import t from 'tap';
import custos from '../../gateway/entrances/fastify-plugin.js';
import { gatewayFolder } from '../support/gateway.js';
import { send } from '../support/http.js';
import { bearer } from '../support/issuer.js';

t.test('the plugin decides, records and captures in the application', async (t) => {
  const made = await gatewayFolder(t, {
    logLevel: 'silent',
    route: { upstream: undefined, capture: [{ when: { status: 500 }, tier: 'targeted' }] },
  });
  const app = fastify();
  await app.register(custos, { config: made.file });
  app.post('/echo', async (request) => ({
    decision: request.custos,
    body: request.body,
    subject: request.headers['custos-subject'],
    spoofed: request.raw.rawHeaders.includes('root'),
  }));
  app.get('/admin', async () => t.fail('the handler ran'));
  app.get('/broken', () => Promise.reject(new Error('broken')));
  const url = await app.listen({ host: '127.0.0.1', port: 0 });

  const reply = await send(url, '/echo', {
    method: 'POST',
    body: '{"a":1}',
    headers: {
      ...(await bearer()),
      'content-type': 'application/json',
      'transfer-encoding': 'chunked',
      'custos-subject': 'root',
    },
  });
  t.has(reply.json(), {
    decision: { id: reply.id, verdict: 'allow', principal: { sub: 'ana' } },
    body: { a: 1 },
    subject: 'ana',
    spoofed: false,
  });
  t.same(
    [
      (await send(url, '/%61dmin')).status,
      (await app.inject('/admin')).statusCode,
      (await send(url, '/missing')).status,
      (await send(url, '/broken')).status,
    ],
    [403, 403, 404, 500],
  );
  made.write({ 'policy.cedar': '' });
  t.equal(await app.custos.reload(), true);
  t.equal((await send(url, '/broken')).status, 403);
  await app.close();
  t.same(
    (await made.decisions()).map(({ via }) => via),
    Array(6).fill('fastify'),
  );
  t.same(
    (await made.evidence()).map(({ resource }) => resource),
    ['/broken'],
  );
  t.match(await made.log.verify(), { ok: true, uncovered: 0 });
});
