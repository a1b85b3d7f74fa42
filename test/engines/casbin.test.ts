import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { createEnforcer } from '../../engines/casbin/enforcer.js';
import { readSource } from '../../engines/source.js';
import { as, ask, EXAMPLES, engineOf } from '../support/engines.js';
import { needsVectors, VECTORS } from '../support/needs.js';
import { failure } from '../support/scratch.js';

const MODEL = readFileSync(join(EXAMPLES, 'casbin/model.conf'), 'utf8');
const casbin = (t, csv, model = MODEL, more = {}) =>
  engineOf(
    t,
    { engine: 'casbin', model: 'model.conf', path: 'policy.csv', ...more },
    { 'model.conf': model, 'policy.csv': csv },
  );

t.test("Casbin's own cases", needsVectors('casbin'), async (t) => {
  const source = (name) => (name ? readSource(join(VECTORS, 'casbin', name), name, name) : undefined);
  const cases = JSON.parse(source('cases.json').text);
  t.equal(cases.length, 139);
  for (const { model, policy, request, expect } of cases) {
    const { allow, error } = (await createEnforcer(source(model), source(policy))).enforce(request);
    t.same([allow, error], [expect, undefined], `${model} ${JSON.stringify(request)}`);
  }
});

t.test("a token's role inherits through g lines, and the deciding line is named", async (t) => {
  const engine = await casbin(t, '# roles\np, staff, /wiki/*, GET, allow\ng, junior, staff\n');
  t.same(engine.decide(ask('GET', '/wiki/a', as('ana', ['junior']))), { allow: true, rules: ['line 2'] });
  t.equal(engine.decide(ask('GET', '/wiki/a', as('ana'))).allow, false);
});

t.test('a file saved by a spreadsheet reads the same', async (t) => {
  const csv = '\uFEFF"p","staff","/wiki/*","GET","allow"\r\n,,,,\r\n\r\ng,ana,staff,,\r\n';
  for (const encoding of ['utf8', 'utf16le']) {
    t.equal(
      (await casbin(t, Buffer.from(csv, encoding))).decide(ask('GET', '/wiki/a', as('ana'))).allow,
      true,
      encoding,
    );
  }
});

t.test('semicolons and tabs separate too', async (t) => {
  for (const csv of ['sep=;\np;"a;b";/x,y;GET;allow\n;;;;', 'p\ta;b\t/x,y\tGET\tallow']) {
    t.equal((await casbin(t, csv)).decide(ask('GET', '/x,y', as('a;b'))).allow, true, csv);
  }
});

t.test('the model defaults to the model.conf beside the policy', async (t) => {
  const files = { 'rules/model.conf': MODEL, 'rules/policy.csv': 'p, *, /a, GET, allow' };
  const engine = await engineOf(t, { engine: 'casbin', path: 'rules/policy.csv' }, files);
  t.same([engine.decide(ask('GET', '/a')).allow, engine.decide(ask('GET', '/b')).allow], [true, false]);
});

t.test('other fields can be passed to the model', async (t) => {
  const model = MODEL.replace('r = sub, obj, act', 'r = sub, obj, act, risk').replace('m = ', 'm = r.risk < 50 && ');
  const engine = await casbin(t, 'p, *, /*, *, allow', model, { request: ['sub', 'path', 'method', 'risk'] });
  t.same(
    [10, 60].map((risk) => engine.decide(ask('GET', '/', { risk })).allow),
    [true, false],
  );
  t.match(
    (await failure(() => casbin(t, '', model))).message,
    /model.conf:2: the request has 4 fields.*policy.request/,
  );
});

t.test('a matcher that fails denies, with the cause', async (t) => {
  const engine = await casbin(t, 'p, ana, [, *, allow', MODEL.replace('keyMatch', 'regexMatch'));
  t.match(engine.decide(ask('GET', '/', as('ana'))), { allow: false, error: /regular expression/ });
});

for (const [line, message] of [
  ['p, ana, /a, GET', /has 3 values after "p", but the model has 4/],
  ['p, ana, /a, GET, allow, extra', /has 5 values/],
  ['P, ana, /a, GET, deny', /defines no "P"/],
  ['g2, ana, staff', /defines no "g2"/],
  ['p, ana, /a, GET # no, deny', /include the comment/],
  ['g, ana', /has 1 values after "g"/],
  ['p, ana, /a, GET, Deny', /Write allow or deny/],
  ['p, ana, , GET, deny', /value 2 \(obj\) is empty/],
  ['p, "ana, /a, GET, deny', /not closed/],
  ['p|ana|/a|GET|deny', /defines no "p\|/],
  ['p, jose\u0301, /a, GET, deny', /Unicode NFC/],
  ['p, ana\u200b, /a, GET, deny', /invisible character/],
]) {
  t.test(`"${line}" is refused with its line number`, async (t) => {
    const error = await failure(() => casbin(t, `p, *, /*, *, allow\n\n${line}\n`));
    t.match(error, { code: 'POLICY_INVALID', message: /policy\.csv:3: / });
    t.match(error.message, message);
  });
}

t.test('a mistake in the model is refused at load', async (t) => {
  t.match(
    (await failure(() => casbin(t, '', MODEL.replace('act, eft', 'act, effect')))).message,
    /model.conf:5: .*every rule would allow/,
  );
  t.match(
    (await failure(() => casbin(t, '', MODEL.replace('keyMatch', 'keymatch')))).message,
    /model.conf:14: .*"keymatch"/,
  );
  t.match((await failure(() => casbin(t, '', MODEL.replace('r.obj', 'r.path')))).message, /model.conf:14: .*"r.path"/);
  t.match((await failure(() => casbin(t, '', MODEL.replace(/\[matchers.*/s, '')))).message, /model.conf: .*matchers/);
});

t.test('a model under which a deny would not deny, or no request could be decided, is refused', async (t) => {
  const effect = (text) => MODEL.replace(/^e = .*/m, `e = ${text}`);
  for (const [model, message, csv = 'p, *, /*, *, deny'] of [
    [effect('some(where (p.eft == allow))'), /policy.csv:1: the model would never deny/],
    [effect('subjectPriority(p.eft) || deny'), /model.conf:11: subjectPriority/],
    [effect('some(where(p.eft==allow))'), /model.conf:11: .*exact text/, 'p, *, /*, *, allow'],
    [`${MODEL.trim()} &&`, /model.conf:14: the matcher fails/],
    [MODEL.replace('&& keyMatch', 'and keyMatch'), /model.conf:14: the matcher fails/],
    [MODEL.replace('[role_', 'p2 = sub\n[role_'), /policy.csv:1: only "p" rules/, 'p2, ana'],
  ]) {
    t.match((await failure(() => casbin(t, csv, model))).message, message);
  }
});
