import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { gatewayOf } from '../support/gateway.js';
import { send } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { needs, ROOT } from '../support/needs.js';
import { freePort, startServer } from '../support/programs.js';
import { scratch } from '../support/scratch.js';

async function endpoint(t, settings) {
  const routes = [
    { path: '/private', upstream: undefined, auth: 'required' },
    { upstream: undefined, websocket: true, workload: 'shop', capture: [{ when: { verdict: 'deny' }, tier: 'full' }] },
  ];
  const gateway = await gatewayOf(t, {
    routes,
    gateway: { listen: undefined, forwardAuth: [{ listen: 0, ...settings }] },
  });
  return { ...gateway, check: gateway.urls['forwardAuth[0]'] };
}

/** The manual's own recipe, pointed at this test's ports. */
function recipe(language, gateway) {
  const [, block] = new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 's').exec(
    readFileSync(join(ROOT, 'docs/integrations.md'), 'utf8'),
  );
  return block
    .replace('127.0.0.1:8081', new URL(gateway.check).host)
    .replace('127.0.0.1:3000', new URL(gateway.upstream.url).host);
}

const PROXIES = {
  nginx(t, port, gateway) {
    const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path tmp;`).join('');
    const folder = scratch(t, {
      'nginx.conf': `daemon off; master_process off; pid pid; events {} http { access_log off; ${paths} server { listen 127.0.0.1:${port}; ${recipe('nginx', gateway)} } }`,
    });
    return startServer(t, port, 'nginx', ['-e', 'stderr', '-p', folder, '-c', 'nginx.conf']);
  },
  caddy(t, port, gateway) {
    const folder = scratch(t, {
      Caddyfile: `{\nadmin off\nauto_https off\n}\nhttp://:${port} {\nbind 127.0.0.1\n${recipe('caddyfile', gateway)}}\n`,
    });
    return startServer(t, port, 'caddy', ['run'], { cwd: folder, env: { PATH: process.env.PATH, HOME: folder } });
  },
};

for (const [dialect, start] of Object.entries(PROXIES)) {
  t.test(`a real ${dialect}, configured as the manual says`, needs(dialect), async (t) => {
    const gateway = await endpoint(t, { dialect });
    const port = await freePort();
    await start(t, port, gateway);
    const through = (path, options?) => send(`http://127.0.0.1:${port}`, path, options);
    const headers = { ...(await bearer({ roles: ['staff'] })), host: 'shop.example' };

    t.equal((await through('/orders/a%20b?x=1', { method: 'POST', body: 'data', headers })).status, 200);
    t.has(
      { ...gateway.upstream.seen[0], body: String(gateway.upstream.seen[0].body) },
      { body: 'data', headers: { 'custos-subject': 'ana', 'custos-roles': 'staff' } },
    );
    t.has((await gateway.decisions())[0], {
      via: `forward-auth:${dialect}`,
      action: 'POST',
      resource: '/orders/a b',
      host: 'shop.example',
      verdict: 'allow',
    });

    await through('/', { headers: { 'custos-subject': 'root', 'x-forwarded-for': '203.0.113.9' } });
    t.same(
      [gateway.upstream.seen[1].headers['custos-subject'] || '', (await gateway.decisions())[1].source],
      ['', '127.0.0.1'],
    );

    const lies = { 'x-original-uri': '/', 'x-forwarded-uri': '/', 'x-original-method': 'GET' };
    t.equal((await through('/admin', { headers: { ...headers, ...lies } })).status, 403);
    t.equal(gateway.jobs('capture').length, 1);
    t.match(await through('/private'), { status: 401, headers: { 'www-authenticate': 'Bearer' } });
    t.equal((await through('/x/%2e%2e/admin')).status, dialect === 'nginx' ? 403 : 400);
    t.equal((await through('/', { headers: { 'x-original-url': '/admin' } })).status, dialect === 'nginx' ? 403 : 400);
    t.equal(gateway.upstream.seen.length, 2);
    t.equal(
      (await through('/chat', { headers: { connection: 'Upgrade', upgrade: 'websocket' } })).status,
      200,
      'a handshake is checked like any request',
    );
  });
}

t.test("Traefik's form; another dialect's headers are not guessed from", async (t) => {
  const gateway = await endpoint(t, { dialect: 'traefik' });
  const headers = {
    'x-forwarded-method': 'PUT',
    'x-forwarded-uri': '/a?b',
    'x-forwarded-host': 'shop.example',
    'x-forwarded-for': '203.0.113.9',
  };
  const reply = await send(gateway.check, '/', { headers });
  t.has(
    [reply, await gateway.decision(reply)],
    [
      { status: 200, headers: { 'custos-subject': '' } },
      { action: 'PUT', resource: '/a', source: '203.0.113.9' },
    ],
  );
  t.equal(
    (await send(gateway.check, '/', { headers: { ...headers, 'x-forwarded-uri': '/admin', 'x-original-uri': '/' } }))
      .status,
    403,
  );
  t.equal(
    (await send(gateway.check, '/', { headers: { ...headers, 'x-forwarded-uri': ['/', '/admin'] } })).status,
    400,
  );
  t.match(await send(gateway.check, '/', { headers: { 'x-original-method': 'GET', 'x-original-uri': '/' } }), {
    status: 400,
    text: /x-forwarded-method/,
  });
  t.equal(gateway.urls.proxy, undefined);
});

t.test("Envoy's form", async (t) => {
  const gateway = await endpoint(t, { dialect: 'envoy', pathPrefix: '/check' });
  const reply = await send(gateway.check, '/check/orders/7', {
    method: 'DELETE',
    headers: { host: 'shop.example', ...(await bearer()) },
  });
  t.has(
    [reply, await gateway.decision(reply)],
    [
      { status: 200, headers: { 'custos-subject': 'ana' } },
      { action: 'DELETE', resource: '/orders/7', host: 'shop.example' },
    ],
  );
  t.same(
    [(await send(gateway.check, '/check/admin')).status, (await send(gateway.check, '/checkmate')).status],
    [403, 400],
  );
});
