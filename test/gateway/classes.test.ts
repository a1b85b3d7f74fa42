import { join } from 'node:path';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { loadConfig } from '../../core/config/load.js';
import { maskCards, maskerFor } from '../../core/mask.js';
import { startGateway } from '../../gateway/gateway.js';
import { createVaultKeys, readIdentity } from '../../vault/keys.js';
import { unseal } from '../../vault/seal.js';
import { gatewayFolder } from '../support/gateway.js';
import { send } from '../support/http.js';
import { bearer } from '../support/issuer.js';
import { failure, quiet, scratch } from '../support/scratch.js';

const CARD = '4111111111111111';

t.test('card numbers are masked as people write them, and other numbers are not', async (t) => {
  for (const [given, masked = given] of [
    [`/pay/${CARD}`, '/pay/************1111'],
    ['4111 1111 1111 1111 123', '**** **** **** 1111 123'],
    ['ref 1234 5500-0000-0000-0004', 'ref 1234 ****-****-****-0004'],
    ['3782+822463+10005', '****+******+*0005'],
    [`card%20${CARD}`, 'card%20************1111'],
    ['4111%201111%201111%201111', '****%20****%20****%201111'],
    [`pan${CARD}x`, 'pan************1111x'],
    ['4111111111111112'],
    [`${CARD}00000`],
    ['1767607200123 20260105100004 20260105-100004'],
    [`ab${CARD}cdef0123456789`],
    ['41111111-1111-1111-8111-111111111111'],
  ])
    t.equal(maskCards(given), masked);
  const around = fc.string({ unit: fc.constantFrom(...'/=&": xyz') });
  fc.assert(
    fc.property(around, around, (a, b) => maskCards(a + CARD + b) === `${a}************1111${b}`),
    { seed: 1 },
  );
});

t.test('a field is masked in each of its forms', async (t) => {
  const masker = maskerFor(['patient_id']);
  for (const [given, masked] of [
    ['{"patientId": "7\\"", "a": 1}', '{"patientId": "[masked]", "a": 1}'],
    ['{"patient_id":{"a":["}",2]},"b":3}', '{"patient_id":"[masked]","b":3}'],
    ['{"patient_id":"cut sho', '{"patient_id":"[masked]"'],
    ['a=1&user%5Bpatient_id%5D=7&patient_id[0]=8&b=2', 'a=1&user%5Bpatient_id%5D=[masked]&patient_id[0]=[masked]&b=2'],
    [
      '<p patient-id="7"><x:PatientId a="b"><v>7</v></x:PatientId></p>',
      '<p patient-id="[masked]"><x:PatientId a="b">[masked]</x:PatientId></p>',
    ],
    ['form-data; name="patient_id"\r\n\r\n7\r\n--b', 'form-data; name="patient_id"\r\n\r\n[masked]\r\n--b'],
    ['PATIENT_ID=7\0HOME=/', 'PATIENT_ID=[masked]\0HOME=/'],
  ])
    t.equal(masker.text(given), masked);
  t.equal(masker.path('/patient_id/7/notes?patient_id=7'), '/patient_id/[masked]/notes?patient_id=[masked]');
  t.same(masker.value({ 'x-patient-id': [7], a: [{ n: Number(CARD) }] }), {
    'x-patient-id': '[masked]',
    a: [{ n: '************1111' }],
  });
});

t.test("a route's class masks its records and evidence, and seals them to its own key", async (t) => {
  const captured = { capture: [{ tier: 'targeted' }], evidence: { bodies: '1KiB' } };
  const made = await gatewayFolder(t, {
    classes: { phi: { mask: ['mrn', 'patients'] } },
    routes: [{ ...captured, path: '/patients/*', class: 'phi' }, captured],
  });
  const read = () => loadConfig(made.file);
  const start = () => startGateway({ config: read(), read, logger: quiet });
  t.match(await failure(start), { code: 'KEY_INVALID', message: /phi.pub.*custos keys create/ });
  const { keysDir } = made.log;
  await createVaultKeys(keysDir, 'phi');
  const gateway = await start();
  t.teardown(gateway.close);
  const headers = {
    ...(await bearer({ mrn: 'M-771', card: CARD })),
    'x-mrn': 'M-771',
    'x-note': CARD,
    cookie: `pan=${CARD}`,
  };
  const post = (path, body, more = {}) =>
    send(gateway.urls.proxy, path, { method: 'POST', headers: { ...headers, ...more }, body });
  await post(`/patients/M-771/${CARD}?mrn=M-771`, JSON.stringify({ mrn: 'M-771', pan: CARD }));
  await post('/patients/M-771', gzipSync(CARD), { 'content-encoding': 'gzip' });
  await post(`/pay/${CARD}`, CARD);
  await gateway.close();
  t.has(await made.decisions(), [
    { resource: '/patients/[masked]/************1111', class: 'phi' },
    {},
    { resource: '/pay/************1111' },
  ]);
  t.notMatch(made.log.lines().join(), new RegExp(`${CARD}|M-771`));

  const open = (job, dataClass) =>
    text(Readable.from(unseal(Readable.from([Buffer.from(job.sealed, 'base64')]), readIdentity(keysDir, dataClass))));
  const jobs = made.jobs('evidence');
  const [ofClass, others] = [jobs.filter((job) => job.class === 'phi'), jobs.filter((job) => !job.class)];
  await t.rejects(open(ofClass[0], undefined));
  const kept = (await Promise.all(ofClass.map((job) => open(job, 'phi')))).join('');
  t.notMatch(kept, new RegExp(`${CARD}|M-771`));
  t.has(
    kept
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).request),
    [
      { headers: { cookie: 'pan=[masked]' }, body: { text: '{"mrn":"[masked]","pan":"************1111"}' } },
      { body: { withheld: 'content-encoding' } },
    ],
  );
  t.has(JSON.parse(await open(others[0], undefined)), { claims: { mrn: 'M-771', card: '************1111' } });
});

t.test('a class must exist, and a workload must have one', async (t) => {
  const load = (...classes) => {
    const routes = classes.map((name) => ({ path: `/${name}`, class: name, workload: 'shop' }));
    const config = {
      worker: {},
      classes: { pci: null, phi: null },
      routes,
      workloads: { shop: { runtime: 'runc', container: 'shop' } },
    };
    return loadConfig(join(scratch(t, { 'c.json': config }), 'c.json'));
  };
  t.throws(() => load('pcii'), /routes\[0\].class: "pcii" is not under "classes".*Did you mean "pci"/);
  t.throws(() => load('pci', 'phi'), /routes\[1\].class: this workload's routes have different classes/);
  t.doesNotThrow(() => load('pci', 'default', 'pci'));
});
