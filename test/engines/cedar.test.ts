import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { CedarAuthorizer } from '../../engines/cedar/authorizer.js';
import { readCedarSources } from '../../engines/cedar/engine.js';
import { runProgram } from '../support/custos.js';
import { as, ask, engineOf } from '../support/engines.js';
import { needsVectors, ROOT, VECTORS } from '../support/needs.js';
import { failure } from '../support/scratch.js';

const ALL = 'permit (principal, action, resource);\n';
const cedar = (t, path, more = {}) =>
  engineOf(t, Object.fromEntries(['path', ...Object.keys(more)].map((key) => [key, key])), { path, ...more });

t.test("Cedar's integration tests", needsVectors('cedar'), async (t) => {
  const inSet = (path) => join(VECTORS, 'cedar', path);
  let requests = 0;
  for (const file of readdirSync(inSet('tests'), { recursive: true }).filter((name) => name.endsWith('.json'))) {
    const set = JSON.parse(readFileSync(inSet(`tests/${file}`), 'utf8'));
    const authorizer = new CedarAuthorizer(
      readCedarSources({ path: inSet(set.policies), schema: inSet(set.schema), entities: inSet(set.entities) }),
    );
    for (const request of set.requests) {
      const { allow, rules } = authorizer.authorize(request);
      const expected =
        request.errors.length > 0 ? [false, request.errors] : [request.decision === 'allow', request.reason.sort()];
      t.same([allow, rules], expected, `${file}: ${request.description}`);
      requests++;
    }
    authorizer.close();
  }
  t.equal(requests, 74);
});

t.test('a forbid with a type error beside a broad permit denies, and is named', async (t) => {
  const engine = await cedar(
    t,
    `${ALL}@id("level") forbid (principal, action, resource) when { context.claims.level > 3 };`,
  );
  t.match(engine.decide(ask('GET', '/', as('ana', [], { level: 'high' }))), {
    allow: false,
    rules: ['level'],
    error: /level: type error/,
  });
  t.match(engine.decide(ask('GET', '/', as('ana', [], { level: 1 }))), { allow: true, rules: ['policy0'] });
});

t.test('policies are numbered in the order of the file', async (t) => {
  const policies = Array.from({ length: 23 }, (_, n) => `permit (principal, action, resource == Path::"/${n}");`);
  const engine = await cedar(t, policies.join('\n'));
  t.same(
    policies.map((_, n) => engine.decide(ask('GET', `/${n}`)).rules[0]),
    policies.map((_, n) => `policy${n}`),
  );
});

t.test('a policy sees the documented context, and can ask for a tier and a risk', async (t) => {
  const policy = `@tier("full") @risk("80") permit (principal == User::"ana", action == Action::"PUT", resource == Path::"/a")
    when { context.host == "shop.example" && ip(context.ip).isIpv4() && context.risk == 7 && context.device == "d1" && context.claims.org.id == 4 };`;
  const engine = await cedar(t, policy);
  t.match(engine.decide(ask('PUT', '/a', { ...as('ana', [], { org: { id: 4 } }), risk: 7, device: 'd1' })), {
    allow: true,
    tier: 'full',
    risk: 80,
  });
  t.equal(engine.version.hash, createHash('sha256').update(policy).digest('hex'));
});

t.test('an error quotes no claim', async (t) => {
  const engine = await cedar(t, 'permit (principal, action, resource) when { ip(context.claims.a.b).isIpv4() };');
  t.match(engine.decide(ask('GET', '/', as('ana', [], { a: { b: 'hunter2' } }))).error, /address: \(a claim\)$/);
});

t.test('a claim cannot pose as an entity', async (t) => {
  const engine = await cedar(t, 'permit (principal, action, resource) when { context.claims.boss == User::"bo" };');
  t.equal(
    engine.decide(ask('GET', '/', as('ana', [], { boss: { __entity: { type: 'User', id: 'bo' } } }))).allow,
    false,
  );
});

t.test("the entities file and the token's roles add up", async (t) => {
  const entities = [
    {
      uid: { type: 'User', id: 'ana' },
      attrs: { team: { __entity: { type: 'Team', id: 'ops' } } },
      parents: [{ type: 'Role', id: 'oncall' }],
    },
    { uid: { type: 'Team', id: 'ops' }, attrs: { active: true } },
    { uid: { type: 'Role', id: 'junior' }, parents: [{ type: 'Role', id: 'staff' }] },
    { uid: { type: 'Switch', id: 'open' }, attrs: { on: true } },
  ];
  const policy =
    'permit (principal in Role::"staff", action, resource) when { principal in Role::"oncall" && principal.team.active && Switch::"open".on };';
  const engine = await cedar(t, policy, { entities });
  t.has(engine.decide(ask('GET', '/', as('ana', ['junior']))), { allow: true });
  t.has(engine.decide(ask('GET', '/', as('ana'))), { allow: false });
});

const SCHEMA = `entity Role; entity User in [Role]; entity Anonymous; entity Path;
type Claims = { email?: String };
action GET appliesTo { principal: [User, Anonymous], resource: Path, context: { path: String, claims: Claims } };`;

t.test('a schema need declare only the claims that policies use', async (t) => {
  const policy =
    'permit (principal in Role::"staff", action, resource) when { context.claims has email && context.claims.email like "*@shop.example" };';
  const engine = await cedar(t, policy, { schema: SCHEMA });
  t.has(engine.decide(ask('GET', '/', as('ana', ['staff'], { email: 'ana@shop.example', exp: 5 }))), { allow: true });
  t.match(engine.decide(ask('PUT', '/', as('ana', ['staff']))), { allow: false, error: /PUT/ });
  t.match(engine.decide(ask('GET', '/', as('ana', ['staff'], { email: 4 }))), { allow: false, error: String });
});

for (const [name, policy, more, message] of [
  ['a syntax error', `// é\n${ALL}permit (principal, action resource);`, {}, /path:3: .*unexpected token/],
  [
    'a repeated id',
    `@id("a") ${ALL}@id("a") forbid (principal, action, resource);`,
    {},
    /path:2: two policies have the id "a"/,
  ],
  ['a mistyped tier', `${ALL}@tier("ful") ${ALL}`, {}, /path:2: .*Did you mean "full"/],
  ['a template', 'permit (principal == ?principal, action, resource);', {}, /path.*template/],
  [
    'a policy that the schema contradicts',
    `\n\npermit (principal, action, resource) when { context.pth == "/" };`,
    { schema: SCHEMA },
    /path:3: .*pth/,
  ],
  ['a broken schema', ALL, { schema: 'entity User;\nentity in;' }, /schema:2: /],
  ['entities that are not JSON', ALL, { entities: '[\n{"uid": {}},\n]' }, /entities:3: this is not valid JSON/],
  [
    'a type in the wrong case',
    ALL,
    { entities: [{ uid: { type: 'user', id: 'ana' } }] },
    /entities:1: .*own is "User"/,
  ],
  ['a mistyped key', ALL, { entities: [{ uid: { type: 'User', id: 'a' }, parent: [] }] }, /Did you mean "parents"/],
  [
    'a schema without room for roles',
    'forbid (principal in Role::"a", action, resource);',
    { schema: SCHEMA.replace(' in [Role]', '') },
    /User in \[Role\]/,
  ],
  ['a schema in a namespace', ALL, { schema: `namespace App { ${SCHEMA} }` }, /no namespace/],
  ['entities that are no list', ALL, { entities: {} }, /not a list of entities/],
  [
    'a number that would be rounded',
    ALL,
    { entities: '[{"uid":{"type":"A","id":"a"},"attrs":{"n":9007199254740993}}]' },
    /too large/,
  ],
]) {
  t.test(`${name} is refused at load`, async (t) => {
    t.match((await failure(() => cedar(t, policy, more))).message, message);
  });
}

t.test('the process survives when V8 gives up optimized code in the middle of a decision', async (t) => {
  const script = `
    await import(${JSON.stringify(join(ROOT, 'dist/engines/cedar/authorizer.js'))});
    const { statefulIsAuthorized: ask, preparsePolicySet } = await import('@cedar-policy/cedar-wasm/nodejs');
    preparsePolicySet('set', { staticPolicies: { all: 'permit (principal, action, resource);' } });
    let isHot = false;
    const context = { get field() { if (isHot) %DeoptimizeFunction(ask); return 1; } };
    const [user, action] = [{ type: 'User', id: 'ana' }, { type: 'Action', id: 'GET' }];
    const call = { principal: user, action, resource: user, context, entities: [], preparsedPolicySetId: 'set' };
    %PrepareFunctionForOptimization(ask);
    ask(call);
    %OptimizeFunctionOnNextCall(ask);
    ask(call);
    isHot = true;
    console.log(ask(call).response.decision);`;
  const args = ['--allow-natives-syntax', '--input-type=module', '--eval', script];
  t.has(await runProgram(process.execPath, args, { cwd: ROOT }), { code: 0, stdout: 'allow\n' });
});
