// An engine is handed only what its policy can read. These hold that to be enough, however a policy reaches for it.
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
    t.same(authorizer.contextKeys && [...authorizer.contextKeys], keys);
    authorizer.close();
  }
});
