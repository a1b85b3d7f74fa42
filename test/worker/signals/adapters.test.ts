import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { formatTime } from '../../../core/clock.js';
import { ADAPTERS } from '../../../worker/signals/detectors.js';
import { parseInstant } from '../../../worker/signals/signal.js';
import { needsVectors, VECTORS } from '../../support/needs.js';

const samples = (detector, file) =>
  readFileSync(join(VECTORS, detector, file), 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => [line, ADAPTERS[detector](JSON.parse(line))]);

/** A reading's target in a few words. */
function aimOf({ signal: { aim } }) {
  const pod = aim.pod && `${aim.pod.namespace}/${aim.pod.name}`;
  const end = ({ address, port }) => `${address}:${port}`;
  return [aim.kind, aim.id, pod, aim.source && `${end(aim.source)} ${end(aim.destination)}`].filter(Boolean).join(' ');
}

/** The UTC time that a line states, cut or padded to microseconds. */
const statedTime = (line) => /"time":"([^"]+)Z"/.exec(line)[1].padEnd(26, '0').slice(0, 26).concat('Z');

t.test('every Falco sample', needsVectors('falco'), async (t) => {
  const read = samples('falco', 'events.jsonl');
  const severities = `critical ${'low '.repeat(8)}info info low high high medium high high info low low info info`;
  t.same(
    read.map(([, { signal }]) => signal.severity),
    severities.split(' '),
  );
  for (const [index, [line, reading]] of read.entries()) {
    const field = (name) => new RegExp(`"${name}":"([^"]+)"`).exec(line)?.[1];
    const number = index + 1;
    let expected = 'none';
    if (number <= 9) expected = `container ${field('container.id')} ${field('k8s.ns.name')}/${field('k8s.pod.name')}`;
    else if (number <= 12) expected = `container ${field('container.id')}`;
    else if (number <= 16) expected = 'host';
    else if (number === 19 || number === 20)
      expected = `pod ${field('ka.target.namespace')}/${field('ka.target.name')}`;
    t.same(
      [aimOf(reading), formatTime(reading.signal.time), reading.signal.name],
      [expected, statedTime(line), field('rule')],
      `line ${number}`,
    );
  }
});

t.test('every Suricata sample', needsVectors('suricata'), async (t) => {
  const read = samples('suricata', 'eve.jsonl').map(([, reading]) => reading);
  t.same(
    read.slice(0, 4).map((reading) => [aimOf(reading), reading.signal.severity, formatTime(reading.signal.time)]),
    [
      ['addresses 10.0.0.5:18715 179.60.192.3:80', 'low', '2021-05-30T18:07:13.208777Z'],
      ['addresses 10.151.223.136:26475 203.0.113.99:80', 'low', '2017-12-18T17:48:14.627130Z'],
      ['addresses 10.16.1.4:2049 10.16.1.10:801', 'high', '2020-05-01T13:13:37.621315Z'],
      ['addresses 192.0.2.1:39106 192.0.2.2:80', 'info', '2021-12-09T09:49:35.641252Z'],
    ],
  );
  t.same(read.slice(4).filter(Boolean), [
    { flow: ['192.168.0.121', '142.251.130.3'] },
    { flow: ['10.10.10.30', '10.10.10.10'] },
  ]);
});

t.test('every Tetragon sample', needsVectors('tetragon'), async (t) => {
  for (const [index, [line, reading]] of samples('tetragon', 'events.jsonl').entries()) {
    const [, namespace, name, id] =
      /"namespace":"(.+?)","name":"(.+?)","container":\{"id":"\w+:\/\/(\w{64})"/.exec(line) ?? [];
    const number = index + 1;
    const expected = [11, 12, 14, 15, 16, 17].includes(number)
      ? 'host'
      : [18, 19].includes(number)
        ? 'none'
        : `container ${id} ${namespace}/${name}`;
    const byPolicy = line.startsWith('{"process_kprobe"');
    const { time, severity, telemetry, killed } = reading.signal;
    t.same(
      [aimOf(reading), formatTime(time), severity, telemetry, killed],
      [expected, statedTime(line), byPolicy ? 'medium' : 'info', !byPolicy, undefined],
      `line ${number}`,
    );
  }
});

t.test('what the samples lack', async (t) => {
  const falco = (more) => ADAPTERS.falco({ rule: 'r', priority: 'Warning', ...more }).signal;
  t.same(
    ['Emergency', 'ALERT', 'Debug', 'constructor'].map((priority) => falco({ priority }).severity),
    ['critical', 'critical', 'info', 'info'],
  );
  t.same(falco({ time: 7, tags: null, output_fields: { 'container.id': '<NA>' } }), {
    ...falco(),
    aim: { kind: 'none' },
    time: undefined,
  });
  t.equal(falco({ output_fields: { 'container.id': 'ab', 'container.full_id': 'abcd' } }).aim.id, 'abcd');

  const v6 = { src_ip: '2a03:b0c0:0002:00d0:0000:0000:0bd3:4001', dest_ip: '::ffff:10.0.0.1', proto: 'UDP' };
  const alert = { severity: 2, signature_id: 7, metadata: { signature_severity: ['Critical'] } };
  t.has(ADAPTERS.suricata({ event_type: 'alert', ...v6, alert }).signal, {
    severity: 'critical',
    number: '7',
    aim: { protocol: 'udp', source: { address: '2a03:b0c0:2:d0::bd3:4001' }, destination: { address: '10.0.0.1' } },
  });

  const tetragon = (more) =>
    ADAPTERS.tetragon({ time: '', process_lsm: { process: { pid: 9, docker: 'abc' }, ...more } }).signal;
  t.has(tetragon({ action: 'KPROBE_ACTION_SIGKILL' }), {
    severity: 'critical',
    killed: { pid: 9 },
    aim: { id: 'abc' },
  });
  t.has(tetragon({ action: 'KPROBE_ACTION_OVERRIDE' }), { severity: 'high', killed: undefined });
  t.has(tetragon({ tags: ['severity:low'] }), { severity: 'low' });
});

t.test('a generic signal, and what is said of a wrong one', async (t) => {
  const read = ADAPTERS.generic;
  t.same(
    [0, 10, 40, 70, 90].map((risk) => read({ risk, principal: 'ana' }).signal.severity),
    ['info', 'low', 'medium', 'high', 'critical'],
  );
  for (const [body, expected] of [
    [[], /one JSON object/],
    [{ workload: 'shop' }, /"risk" or a "category"/],
    [{ risk: 5 }, /about something/],
    [{ risk: 101, workload: 'shop' }, /^risk: .*at most 100/],
    [{ risk: 0.9, workload: 'shop' }, /^risk: .*whole number/],
    [{ risk: 5, worklod: 'shop' }, /^worklod: .*"workload"/],
    [{ risk: 5, workload: 'shop', time: 'noon' }, /^time: /],
    [{ risk: 5, principal: { iss: 'x' } }, /^principal\.sub: this is missing/],
    [{ risk: 5, session: '\ud800' }, /^session: .*Unicode/],
    [{ risk: 5, token: 'eyJhbGciOi.secret' }, /^token: (?!.*eyJ).*never the token/],
  ])
    t.match(read(body).problem, expected);
});

t.test('times', async (t) => {
  const same = ['2026-01-05T10:00:00.1234569Z', '2026-01-05T02:00:00.123456-0800', '2026-01-05 15:30:00.123456+05:30'];
  t.same(new Set(same.map((text) => formatTime(parseInstant(text)))), new Set(['2026-01-05T10:00:00.123456Z']));
  t.same(
    ['2026-01-05T10:00:00', '2026-13-05T10:00:00Z', '0001-01-01T00:00:00Z', ''].map(parseInstant),
    Array(4).fill(undefined),
  );
});

t.test('no value makes an adapter throw, or gives a signal that cannot be recorded', async (t) => {
  const any = fc.oneof(
    fc.jsonValue(),
    fc.string({ unit: 'binary', size: 'large' }),
    fc.constant('\ud800'.repeat(5000)),
  );
  const event = fc.record({
    rule: any,
    priority: fc.string(),
    time: any,
    tags: fc.array(any),
    output_fields: fc.record({ 'container.id': any }),
    event_type: fc.constant('alert'),
    src_ip: fc.oneof(any, fc.ipV6()),
    dest_ip: fc.ipV4(),
    alert: fc.record({ signature: any, severity: any }),
    process_kprobe: fc.record({ process: fc.record({ docker: any, pod: any }), policy_name: any }),
  });
  const isFit = (json) =>
    Object.values(ADAPTERS).every((read) => !/\\ud[89a-f]|.{8000}/.test(JSON.stringify(read(json)?.signal) ?? ''));
  t.doesNotThrow(() => fc.assert(fc.property(fc.oneof(event, fc.jsonValue()), isFit), { seed: 5, numRuns: 300 }));
});
