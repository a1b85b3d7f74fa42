import { join } from 'node:path';
import t from 'tap';
import { loadConfig } from '../../../core/config/load.js';
import { compileRules, MAX_SIGHTINGS, Sightings } from '../../../worker/signals/rules.js';
import { workerWarnings } from '../../../worker/warnings.js';
import { failure, scratch } from '../../support/scratch.js';

const SIGNAL = {
  severity: 'high',
  name: 'Shell in container',
  number: '7',
  category: 'syscall',
  tags: ['shell'],
  risk: 70,
};
const matches = (when, signal = {}, more = {}) =>
  compileRules('falco', [{ when }])[0].matches({
    signal: { ...SIGNAL, ...signal },
    time: 0,
    workload: 'shop',
    end: 'source',
    sightings: [],
    ...more,
  });

t.test('each condition, met and missed', async (t) => {
  for (const [met, missed] of [
    [{ severity: 'medium' }, { severity: 'critical' }],
    [{ risk: 70 }, { risk: 71 }],
    [{ rule: ['x', 'Shell *'] }, { rule: ['Shell'] }],
    [{ rule: ['7'] }, { rule: ['77'] }],
    [{ category: ['shell'] }, { category: ['network'] }],
    [{ workload: ['shop'] }, { workload: ['db'] }],
    [{ end: 'source' }, { end: 'destination' }],
    [{ killed: false }, { killed: true }],
  ])
    t.same([matches(met), matches(missed)], [true, false], JSON.stringify(met));
  t.notOk(matches({ risk: 0 }, { risk: undefined }));
  t.same(
    [{}, { category: ['sys*'] }].map((when) => matches(when, { telemetry: true })),
    [false, true],
    'an everyday event must be asked for',
  );
});

t.test('agreement takes distinct signals, about one target, severe enough and in time', async (t) => {
  const sightings = new Sightings();
  const agrees = (target, detector, name, severity, time) =>
    matches(
      { severity: 'medium', agree: { signals: 2, within: 1000 } },
      { severity },
      { time, sightings: sightings.note(target, detector, { name, severity }, time) },
    );
  t.notOk(agrees('a', 'falco', 'one', 'medium', 0));
  t.notOk(agrees('a', 'falco', 'one', 'medium', 10), 'a repeat');
  t.notOk(agrees('b', 'falco', 'two', 'medium', 20), 'another target');
  t.notOk(agrees('a', 'falco', 'two', 'medium', 1011), 'too late');
  for (let n = 0; n < MAX_SIGHTINGS * 2; n++)
    sightings.note('a', 'falco', { name: `noise ${n}`, severity: 'low' }, 1020);
  t.notOk(agrees('a', 'falco', 'two', 'medium', 1030), 'chatter');
  t.ok(agrees('a', 'suricata', 'two', 'high', 1040));
});

const load = (t, yaml) =>
  loadConfig(
    join(scratch(t, { 'c.yaml': `workloads: { shop: { runtime: docker, container: shop } }\n${yaml}\n` }), 'c.yaml'),
    {},
  );
const falco = (rule) => `worker: {}\nsignals:\n  falco: { tokenFile: t, rules: [${rule}] }`;

t.test('a rule that could not work is refused with its line and the cure', async (t) => {
  for (const [yaml, expected] of [
    ['worker: {}\nsignals: { falco: { rules: [] } }', /:3: signals\.falco\.token: .*"tokenFile" or "clients"/],
    ['worker: { holds: {} }', /:2: worker\.holds\.token: /],
    ['worker: { kubernetes: { admission: {} } }', /admission\.token: /],
    ['worker: {}\nsignals: { falco: { clients: falco } }', /worker\.tls\.clientCa/],
    ['worker: {}\nsignals: { flaco: {} }', /Did you mean "falco"/],
    ['worker: {}\nsignals: { suricata: {} }', /either "file" or "socket"/],
    [falco('{ when: { severity: warning }, tier: full }'), /:4: .*when\.severity: "warning" is not allowed/],
    [falco('{ when: { risk: 50 }, tier: full }'), /only generic signals/],
    [falco('{ when: { workload: shpo }, tier: full }'), /Did you mean "shop"/],
    [falco('{ tier: full, contain: revoke }'), /no identity/],
    [falco('{ tier: full, contain: [kill, webhook] }'), /"webhook" needs an address/],
    [falco('{ tier: full, contain: evict }'), /"kubernetes: \{\}"/],
    [falco('{ tier: routine, contain: kill }'), /cannot contain/],
  ])
    t.match((await failure(() => load(t, yaml))).message, expected);
});

t.test('check warns of a rule that an earlier one hides, and of a weak token', async (t) => {
  const [weak, strong] = ['{ when: { severity: low }, tier: targeted }', '{ when: { severity: high }, tier: full }'];
  t.same(workerWarnings(load(t, falco([strong, weak]))), []);
  t.match(workerWarnings(load(t, falco([weak, strong]))), [/rules\[1\] never fires/]);
  t.match(workerWarnings(load(t, 'worker: { listen: "0.0.0.0:1", holds: { token: short } }')), [
    /guess/,
    /without TLS/,
  ]);
});

t.test('check warns of a file that gives no alerts, and of what Kubernetes would not bear', async (t) => {
  const admission = (keys) => `worker: { kubernetes: { admission: { ${keys} } } }\n`;
  const pods = (window) => `workloads: { shop: { runtime: containerd, namespace: shop, window: ${window} } }\n`;
  const stream = (source) => `worker: {}\n${pods('5s')}signals: { suricata: { ${source}, rules: [{ tier: full }] } }`;
  const [good, folder] = ['token: 0123456789abcdef', scratch(t, { token: 'c2VjcmV0/c2VjcmV0+c2U=' })];
  for (const [yaml, ...expected] of [
    [stream('file: not-yet.json')],
    [stream('file: .'), /is a folder/],
    [stream('file: none/eve.json'), /there is no folder/],
    [stream('socket: .'), /is not a socket/],
    [admission(good) + pods('5s')],
    [admission(good) + pods('30s'), /shop.window is not below/],
    [admission('token: 0123456789ABCDEF'), /admission.token: .*lower-case/],
    [admission(`tokenFile: ${join(folder, 'token')}`), /admission.tokenFile: .*lower-case/],
  ]) {
    const warnings = workerWarnings(loadConfig(join(scratch(t, { 'c.yaml': yaml }), 'c.yaml')));
    t.match([warnings.length, ...warnings], [expected.length, ...expected], yaml);
  }
});
