import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { gatewayOf } from '../support/gateway.js';
import { send } from '../support/http.js';
import { needsVectors, VECTORS } from '../support/needs.js';

const TOKEN = 'a-token-of-the-billing-service';

async function decisionPoint(t, options = {}) {
  const gateway = await gatewayOf(t, { ...options, gateway: { authzen: { listen: 0, callers: { billing: TOKEN } } } });
  const post = (path, body, headers = {}) =>
    send(gateway.urls.authzen, `/access/v1/${path}`, {
      method: 'POST',
      body: typeof body === 'string' ? body : JSON.stringify(body),
      headers: { 'content-type': 'application/json', authorization: `Bearer ${TOKEN}`, ...headers },
    });
  return { ...gateway, post };
}

const ask = (id) => ({
  subject: { type: 'user', id: 'ana' },
  action: { name: 'GET' },
  resource: { type: 'route', id },
});

t.test('an evaluation has the same policy, record and capture rules as a request', async (t) => {
  const pdp = await decisionPoint(t, {
    route: { workload: 'shop', capture: [{ when: { verdict: 'deny' }, tier: 'full' }] },
  });
  t.has((await pdp.post('evaluation', { ...ask('/café'), unknown: 1 })).json(), { decision: true });
  const denied = await pdp.post(
    'evaluation',
    { ...ask('/admin'), context: { ip: '203.0.113.9' } },
    { 'x-request-id': 'r-1' },
  );
  t.has(
    [denied, denied.json()],
    [
      { status: 200, headers: { 'x-request-id': 'r-1' } },
      { decision: false, context: { id: denied.id } },
    ],
  );
  t.has(await pdp.decision(denied), {
    via: 'authzen:billing',
    principal: { iss: 'authzen:billing', sub: 'ana' },
    source: '203.0.113.9',
    tier: 'full',
    rules: ['admin'],
  });
  t.equal(pdp.jobs('capture').length, 1);
  t.has((await pdp.post('evaluation', ask('/a/../admin'))).json(), { decision: false });
});

t.test('a faulty call gets a status and a message', async (t) => {
  const pdp = await decisionPoint(t);
  const stranger = await pdp.post('evaluation', ask('/'), { authorization: 'Bearer wrong' });
  t.has([stranger.status, await pdp.decision(stranger)], [401, { verdict: 'deny', via: 'authzen' }]);
  t.match(await pdp.post('evaluation', { ...ask('/'), action: {} }), { status: 400, text: /^action.name: / });
  t.match(await pdp.post('evaluation', '{'), { status: 400, text: /JSON/ });
  t.match(await pdp.post('evaluation', `{"context":${'['.repeat(5000)}${']'.repeat(5000)}}`), {
    status: 400,
    text: /nested/,
  });
  t.match(await pdp.post('evaluations', { ...ask('/'), evaluations: Array(101).fill({}) }), { status: 400 });
  t.has((await send(pdp.urls.authzen, '/.well-known/authzen-configuration')).json(), {
    access_evaluations_endpoint: `${pdp.urls.authzen}/access/v1/evaluations`,
  });
});

t.test('batches have defaults, keep their order, and stop where asked', async (t) => {
  const pdp = await decisionPoint(t);
  const evaluations = [{}, { resource: ask('/admin').resource }, { action: {} }, {}];
  const run = async (evaluations_semantic) =>
    (await pdp.post('evaluations', { ...ask('/'), evaluations, options: { evaluations_semantic } }))
      .json()
      .evaluations.map(({ decision }) => decision);
  t.same(
    [await run(undefined), await run('deny_on_first_deny'), await run('permit_on_first_permit')],
    [[true, false, false, true], [true, false], [true]],
  );
  t.has((await pdp.post('evaluations', { ...ask('/'), evaluations: [] })).json(), { decision: true });
});

const INTEROP_POLICY = `
permit (principal, action in [Action::"GET", Action::"can_read_user", Action::"can_read_todos"], resource);
permit (principal in Role::"writer", action in [Action::"POST", Action::"PUT", Action::"DELETE", Action::"can_create_todo"], resource);
permit (principal in Role::"writer", action in [Action::"can_update_todo", Action::"can_delete_todo"], resource) when { resource has ownerID && resource.ownerID == principal.email };
permit (principal in Role::"evil_genius", action == Action::"can_update_todo", resource);
permit (principal in Role::"admin", action == Action::"can_delete_todo", resource);`;

t.test('the OpenID interop decisions', needsVectors('authzen'), async (t) => {
  const read = (name) => JSON.parse(readFileSync(join(VECTORS, 'authzen', name), 'utf8'));
  const role = (id) => ({ type: 'Role', id });
  const entities = [
    ...['editor', 'admin', 'evil_genius'].map((id) => ({ uid: role(id), parents: [role('writer')] })),
    ...Object.values(read('users.json')).flatMap(({ pid, email, roles }) =>
      [pid, email].map((id) => ({ uid: { type: 'User', id }, attrs: { email }, parents: roles.map(role) })),
    ),
  ];
  const pdp = await decisionPoint(t, {
    policy: { path: 'policy.cedar', entities: 'entities.json' },
    files: { 'policy.cedar': INTEROP_POLICY, 'entities.json': entities },
  });
  const todo = read('todo-decisions-1_0-02.json');
  const singles = [
    ...read('gateway-decisions.json').evaluation,
    ...todo.evaluation,
    ...read('todo-decisions.json').decisions,
  ];
  t.equal(singles.length + todo.evaluations.length, 108);
  for (const { request, expected } of singles)
    t.match((await pdp.post('evaluation', request)).text, `"decision":${expected}`, JSON.stringify(request));
  for (const { request, expected } of todo.evaluations)
    t.has((await pdp.post('evaluations', request)).json().evaluations, expected);
});
