import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import t from 'tap';
import { as, ask, EXAMPLES, engineOf } from '../support/engines.js';
import { needs } from '../support/needs.js';
import { startOpa } from '../support/programs.js';
import { scratch } from '../support/scratch.js';

const REGO = join(EXAMPLES, 'opa/policy.rego');

function build(t, ...flags) {
  const folder = scratch(t);
  execFileSync('opa', ['build', ...flags, '-o', join(folder, 'bundle.tar.gz'), 'policy.rego'], {
    cwd: join(EXAMPLES, 'opa'),
  });
  execFileSync('tar', ['xzf', 'bundle.tar.gz'], { cwd: folder, stdio: 'ignore' });
  return folder;
}
const WASM = ['-t', 'wasm', '-e', 'envoy/authz/allow'];

const FORMS = {
  Cedar: [{}, () => ({ engine: 'cedar', path: join(EXAMPLES, 'cedar/policy.cedar') })],
  Casbin: [
    {},
    () => ({ engine: 'casbin', model: join(EXAMPLES, 'casbin/model.conf'), path: join(EXAMPLES, 'casbin/policy.csv') }),
  ],
  'OPA, from Rego': [needs('opa'), () => ({ engine: 'opa', path: REGO })],
  'OPA, from a folder': [needs('opa'), () => ({ engine: 'opa', path: join(EXAMPLES, 'opa') })],
  'OPA, from Wasm': [needs('opa'), (t) => ({ engine: 'opa', path: join(build(t, ...WASM), 'policy.wasm') })],
  'OPA, from a Wasm bundle': [needs('opa'), (t) => ({ engine: 'opa', path: join(build(t, ...WASM), 'bundle.tar.gz') })],
  'OPA, from a Rego bundle': [needs('opa'), (t) => ({ engine: 'opa', path: join(build(t), 'bundle.tar.gz') })],
  'OPA, as a server': [needs('opa'), async (t) => ({ engine: 'opa', url: (await startOpa(t, REGO)).url })],
};

const customer = as('ana', ['customer']);
const admin = as('bo', ['staff', 'admin']);
const CASES = [
  ['anyone reads the front page', ask('GET', '/'), true],
  ['anyone reads a public page', ask('HEAD', '/public/a b/é'), true],
  ['no one anonymous writes one', ask('POST', '/public/a'), false],
  ['a longer name is not the prefix', ask('GET', '/publicity'), false],
  ['orders need a role', ask('GET', '/orders/7'), false],
  ['a customer reads orders', ask('GET', '/orders/7', customer), true],
  ["and that role ends with the token's request", ask('GET', '/orders/7', as('ana')), false],
  ['a customer cannot delete', ask('DELETE', '/orders/7', customer), false],
  ['a customer is no admin', ask('GET', '/admin/users', customer), false],
  ['an admin may use any method', ask('PROPFIND', '/admin/users', admin), true],
  ['a prohibition beats a permission', ask('GET', '/admin/export', admin), false],
  ['a name is only text', ask('GET', '/orders/7', as('x" || true || "', ['Role::"admin"', 'admin, x'])), false],
  [
    'odd claims do no harm',
    ask(
      'GET',
      '/orders/7',
      as('ana', ['customer'], { a: null, b: 0.5, c: 1e300, d: [null, { __entity: 1 }], e: '😀' }),
    ),
    true,
  ],
];

for (const [name, [options, policy]] of Object.entries(FORMS)) {
  t.test(name, options, async (t) => {
    const engine = await engineOf(t, await policy(t));
    t.match(engine.version.hash, /^[0-9a-f]{64}$/);
    for (const [what, question, allow] of CASES) {
      const answer = await engine.decide(question);
      t.same([answer.allow, answer.error], [allow, undefined], what);
    }
  });
}
