// An engine is handed only what its policy can read. These hold that to be enough, however a policy reaches for it.
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import t from 'tap';
import { CedarAuthorizer } from '../../engines/cedar/authorizer.js';
import { inputWith, toInput } from '../../engines/opa/input.js';
import { inputPathsIn } from '../../engines/opa/reads.js';
import { as, ask, engineOf } from '../support/engines.js';
import { needs } from '../support/needs.js';

const question = ask('GET', '/a', { ...as('ana', ['x'], { team: 'red' }), risk: 7, device: 'd1', headers: { k: 'v' } });
const inputFor = (text, asked = question) =>
  JSON.parse(JSON.stringify(inputWith(inputPathsIn([{ name: 'p.rego', text }]))(asked)));

t.test('Rego gets the parts that it names, and all of the input where it names none', async (t) => {
  t.strictSame(inputFor('# the input\nx := "input"\nallow if input.custos.risk > 1'), { custos: { risk: 7 } });
  t.strictSame(inputFor('input.custos.principal.sub', ask()), { custos: {} });
  for (const text of [
    'f(input)',
    'input["custos"]',
    'input .custos',
    'x := $"{input.version}"',
    '"#" == input',
    '`"` == input',
  ])
    t.strictSame(inputFor(text), JSON.parse(JSON.stringify(toInput(question))), text);
});

t.test('Rego finds what it reads', needs('opa'), async (t) => {
  for (const rules of [
    'import input.attributes.request.http as h\nallow if { h.headers.k == "v"; h.method == "GET" }',
    'import input as i\nallow if i.custos.risk == 7',
    'allow if { some k; input.custos[k] == "d1"; input.custos.principal.claims.team == "red" }',
    'allow if { "#" != input.custos.device; `\n"#` != input.custos.principal.iss }',
    'allow if { walk(input.attributes, [_, "192.0.2.7"]); not input.nothing; data.more.ok }',
  ]) {
    const files = {
      'p/a.rego': `package envoy.authz\n${rules}\n`,
      'p/b.rego': 'package more\nok if input.parsed_path == ["a"]\n',
    };
    t.match((await engineOf(t, { engine: 'opa', path: 'p' }, files)).decide(question), { allow: true }, rules);
  }
});

t.test('Cedar finds what it reads', async (t) => {
  for (const [condition, keys] of [
    ['context.risk == 7 && context["device"] == "d1"', ['risk', 'device']],
    ['context has claims.team', ['claims']],
    ['context has ip && !(context has nothing)', ['ip', 'nothing']],
    ['{ left: context.host, attr: "x" }.left == "shop.example"', ['host']],
    ['{ left: context, attr: "ip" }.left.risk == 7', undefined],
    ['(if true then context else context).risk == 7', undefined],
    ['[context].contains(context) && context != {}', undefined],
  ]) {
    const text = `permit (principal, action, resource) when { ${condition} };`;
    t.match((await engineOf(t, { path: 'p.cedar' }, { 'p.cedar': text })).decide(question), { allow: true }, condition);
    const authorizer = new CedarAuthorizer({ policy: { path: 'p.cedar', text } });
    t.same(authorizer.reads.contextKeys, keys);
    authorizer.close();
  }
});

t.test("a remembered answer of Cedar's is the one that it would give", async (t) => {
  const pick = (...values) => fc.constantFrom(...values);
  const text = (...units) => fc.string({ unit: pick(...units), maxLength: 3 });
  const condition = fc.oneof(
    { weight: 4, arbitrary: text('a', 'b', '/', '*', '*', '\\*', '😀').map((like) => `context.path like "/${like}"`) },
    text('a', '*', '/').chain((path) => pick(`context.path == "/${path}"`, `context.path != "/${path}"`)),
    pick('context.risk > 5', 'context.host == "a"', 'context.ip like "10.*"', 'context.device == "d"'),
    pick(
      'context.claims has team',
      'context.claims.team == "red"',
      'principal in Role::"x"',
      'action == Action::"GET"',
    ),
    pick(
      '"/a" == context.path',
      '["/a", "/b"].contains(context.path)',
      'resource == Path::"/b"',
      '{ c: context }.c.path == "/a"',
      'context.path == context.device',
    ),
  );
  const policy = fc
    .tuple(
      pick('permit', 'forbid'),
      pick('', '', '', '', ' == Path::"/a"', ' in Path::"/b"'),
      condition,
      pick('&&', '||', '=='),
      condition,
    )
    .map(
      ([effect, scope, a, join, b]) =>
        `${effect} (principal, action, resource${scope}) when { (${a}) ${join} (${b}) };`,
    );
  const questions = fc.record({
    principal: pick(as('ana', ['x'], { team: 'red' }).principal, as('ana').principal),
    method: pick('GET', 'GET', 'PUT'),
    path: text('a', 'b', '/', '*', '😀').map((path) => `/${path}`),
    host: pick('a', 'b'),
    ip: pick('10.0.0.1', '192.0.2.7'),
    risk: pick(0, 9),
    device: pick(undefined, 'd', '/a'),
  });
  let [remembered, otherPath] = [0, 0];
  const all = fc.sample(questions, { seed: 2, numRuns: 100 }).map((given) => ({ ...question, ...given }));
  for (const policies of fc.sample(fc.array(policy, { minLength: 1, maxLength: 2 }), { seed: 4, numRuns: 60 })) {
    const engine = await engineOf(t, { path: 'p.cedar' }, { 'p.cedar': policies.join('\n') });
    const firstPaths = new Map();
    const wrong = all.filter((asked) => {
      const answer = engine.decide(asked);
      if (!firstPaths.has(answer)) return void firstPaths.set(answer, asked.path);
      remembered++;
      if (firstPaths.get(answer) !== asked.path) otherPath++;
      // A copy of the caller is a stranger to the engine, so Cedar is asked.
      return !isDeepStrictEqual(answer, engine.decide({ ...asked, principal: { ...asked.principal } }));
    });
    t.same(wrong, [], policies.join(' '));
  }
  t.ok(remembered > 2000 && otherPath > 1000, `${remembered} were remembered, ${otherPath} of them from another path`);
});
