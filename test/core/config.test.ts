import { join } from 'node:path';
import t from 'tap';
import { loadConfig, loadPlaces } from '../../core/config/load.js';
import { warningsFor } from '../../gateway/warnings.js';
import { failure, scratch } from '../support/scratch.js';

const GOOD = `gateway:
  listen: 127.0.0.1:8080
policy: { engine: cedar, path: policy.cedar }
routes:
  - path: /*
    upstream: http://127.0.0.1:3000
    auth: optional
    workload: shop
    capture:
      - { when: { risk: 90 }, tier: full, contain: kill }
worker:
workloads:
  shop: { runtime: runc, container: shop, window: 5s }
`;

const load = (t, content, env = {}) => loadConfig(join(scratch(t, { 'custos.yaml': content }), 'custos.yaml'), env);

t.test('the defaults, and paths relative to the file', async (t) => {
  const config = load(t, GOOD);
  const beside = (name) => join(config.file, '..', name);
  t.has(config, {
    dataDir: beside('data'),
    keysDir: beside('keys'),
    policy: { path: beside('policy.cedar') },
    gateway: { durability: 'written' },
  });
  t.has(config, {
    worker: { budget: { rate: 0.05, burst: 4 } },
    workloads: { shop: { window: 5000, release: 'capture-complete', root: '/run/runc', trap: false } },
  });
  t.same(load(t, GOOD.replace('127.0.0.1:8080', '9000')).gateway.listen, { host: '127.0.0.1', port: 9000 });
  t.same(warningsFor(config), []);
});

t.test('each mistake names its line, its field and its cure', async (t) => {
  for (const [from, to, message] of [
    ['listen', 'lisen', /:2: gateway.lisen: unknown key. Did you mean "listen"\?$/],
    ['upstream', 'up_stream', /:6: routes\[0\].up_stream: unknown key. Did you mean "upstream"\?$/],
    ['container:', 'containr:', /^[^\n]*:13: workloads.shop.containr: unknown key. Did you mean "container"\?$/],
    ['worker:', 'zzz: 1', /:11: zzz: unknown key. Choose from: .*gateway/],
    ['8080', '80800', /:2: gateway.listen: .*HOST:PORT/],
    ['cedar,', 'ceder,', /:3: policy.engine: .*Did you mean "cedar"\?/],
    ['runc', 'run', /:13: workloads.shop.runtime: .*Did you mean "runc"\?/],
    ['optional', 'optinal', /:7: routes\[0\].auth: .*Did you mean "optional"\?/],
    ['risk: 90', 'risk: 101', /:10: routes\[0\].capture\[0\].when.risk: this must be at most 100/],
    ['risk: 90', 'risk: 0.9', /:10: .*risk: this must be a whole number/],
    ['risk: 90', 'risk: high', /:10: .*risk: this must be a number/],
    ['contain: kill', 'contain: [kil]', /:10: .*contain\[0\]: .*Did you mean "kill"\?/],
    ['contain: kill', 'contain: kil', /:10: .*contain: .*Did you mean "kill"\?/],
    ['tier: full, ', '', /:10: .*tier: this is missing. Choose from: routine, targeted, full/],
    ['5s', '5', /:13: workloads.shop.window: .*with a unit/],
    ['5s', '90d', /:13: workloads.shop.window: this is too long. Give from 1ms to 10m.$/],
    ['worker:', 'log: { segmentSize: 1KiB }', /:11: log.segmentSize: this is too small/],
    ['worker:', 'worker:\n  listen:\u00a08090', /:11: worker: .*Line 12 has a no-break space/],
    ['worker:', 'worker:\n\u00a0\u00a0listen: 8090', /:12: .*Line 12 has a no-break space/],
    ['window: ', 'window:\u202f', /:13: .*Line 13 has a no-break space/],
    ['auth: optional', 'auth: optional\u00a0', /:7: .*Line 7 has a no-break space/],
    ['auth: optional', 'auth: optinal # a\u00a0note', /:7: .*Did you mean "optional"\?$/],
    ['5s', '5s, contain: []', /:10: .*contain: the workload does not permit "kill"/],
    ['workload: shop', 'workload: shpo', /:8: routes\[0\].workload: .*Did you mean "shop"\?/],
    ['    workload: shop\n', '', /:9: routes\[0\].capture\[0\]: .*needs a workload/],
    ['http://127.0.0.1:3000', '127.0.0.1:3000', /:6: routes\[0\].upstream: .*whole URL/],
    [':3000', ':3000/api', /:6: routes\[0\].upstream: .*"rewrite"/],
    ['path: /*', 'path: api/*', /:5: routes\[0\].path: .*starts with "\/"/],
    ['path: /*', 'path: *', /:5: /],
    ['  listen', '\tlisten', /:2: .*Indent with spaces/],
    ['listen: ', 'listen:\u00a0127.0.0.1:1\n  admin: ', /:2: .*no-break space/],
    ['worker:', 'routes: []', /:11: .*Remove one of the two/],
    ['policy.cedar', '${NOT_SET}', /:3: policy.path: the environment variable NOT_SET is not set/],
    ['policy: { engine: cedar, path: policy.cedar }\n', '', /:1: policy: this is missing/],
    [GOOD, '', /:1: top level: there is nothing to run/],
    [GOOD, '- a', /:1: top level: this must be a mapping/],
    [GOOD, 'gateway: &a { tls: *a }', /nested more than 32 deep|alias/i],
  ]) {
    t.match(await failure(() => load(t, GOOD.replace(from, to))), { code: 'CONFIG_INVALID', message }, to.slice(0, 30));
  }
});

t.test('all the mistakes are told at once, and a value is never quoted', async (t) => {
  const error = await failure(() => load(t, GOOD.replace('listen', 'lisen').replace('http://', 'http://ana:hunter2@')));
  t.same([error.message.split('\n').length, error.message.includes('hunter2')], [2, false]);
});

t.test("a variable is a value, wherever it stands, and cannot change the file's structure", async (t) => {
  const text = GOOD.replace('policy.cedar', '${FILE}')
    .replace('risk: 90', 'risk: ${RISK}')
    .replace('127.0.0.1:8080', '${HOST}:80');
  const config = load(t, `${text}dataDir: $\${HOME}\n`, { FILE: 'a, engine: opa }', RISK: '70', HOST: '[::1]' });
  t.match(config, {
    policy: { engine: 'cedar', path: /a, engine: opa }$/ },
    gateway: { listen: { host: '::1' } },
    dataDir: /\/\$\{HOME\}$/,
  });
  t.equal(config.routes[0].capture[0].when.risk, 70);
  t.match(
    loadPlaces(join(scratch(t, { 'c.yaml': text }), 'c.yaml')).dataDir,
    /data$/,
    'reading a log needs none of them',
  );
});

t.test('files as people save them read the same', async (t) => {
  const text = `# é\n\n${GOOD}`;
  const forms = {
    bom: `\uFEFF${text}`,
    crlf: text.replaceAll('\n', '\r\n'),
    cr: text.replaceAll('\n', '\r'),
    'utf-16le': Buffer.from(`\uFEFF${text}`, 'utf16le'),
    'utf-16be': Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
    'utf-16 without a mark': Buffer.from(text, 'utf16le'),
  };
  const { routes } = load(t, GOOD);
  for (const [name, content] of Object.entries(forms)) t.same(load(t, content).routes, routes, name);
  t.has(
    load(t, JSON.stringify({ worker: {}, workloads: { a: { runtime: 'runc', container: 'a' } } }, null, '\t'))
      .workloads,
    { a: { container: 'a' } },
  );
  t.match((await failure(() => load(t, Buffer.from(`\n${text}`, 'latin1')))).message, /:2: .*Save the file as UTF-8/);
  t.match((await failure(() => load(t, '#'.repeat(2 ** 21)))).message, /the limit is 1048576/);
});

t.test('what is valid but unlikely gets a warning', async (t) => {
  for (const [from, to, warning] of [
    ['worker:', '  - { path: /admin/*, upstream: "http://a", auth: none }\nworker:', /routes\[1\] is never reached/],
    ['capture:', 'capture:\n      - { tier: targeted }', /capture\[1\] never fires: capture\[0\] matches first/],
    ['risk: 90', 'verdict: allow, burst: { denials: 2, within: 1s }', /made of denials/],
    ['risk: 90', 'method: GTE', /Did you mean "GET"/],
    ['path: /*', 'path: /users/:id', /matches only that text/],
    [':3000', ':8080', /gateway itself/],
    ['optional', 'required', /all its requests get 401/],
  ]) {
    t.match(warningsFor(load(t, GOOD.replace(from, to))), [warning]);
  }
});
