import { join } from 'node:path';
import t from 'tap';
import { days, factor, perSecond, share, size, weights } from '../../cli/planning-values.js';
import { custos, MAIN, runProgram } from '../support/custos.js';
import { gatewayOf } from '../support/gateway.js';
import { bearer } from '../support/issuer.js';
import { ROOT } from '../support/needs.js';
import { scratch } from '../support/scratch.js';

const V1 = join(ROOT, 'test/fixtures/v1');
const json = async (args, cwd) => (await custos([...args, '--json'], { cwd })).lines()[0];

t.test('plan needs no configuration, and every parameter has a flag', async (t) => {
  const cwd = scratch(t);
  const flags =
    `--rate 10 --high-risk 10% --targeted 0.2 --cap 0.5 --routine-size 1kB --targeted-size 1MB --full-size 1GB
    --routine-days 100 --targeted-days 10 --full-days 1 --burst-factor 4 --false-escalations 0.1`.split(/\s+/);
  const [plain, faster, measured, own, words] = await Promise.all([
    json(['plan'], cwd),
    json(['plan', '--rate', '5000'], cwd),
    json(['plan', '--sizes', 'measured'], cwd),
    json(['plan', ...flags], cwd),
    custos(['plan'], { cwd }),
  ]);
  t.has(plain, { totalTB: 95.7, targetedPerSecond: 71.95 });
  t.same([faster.totalTB, measured.totalTB], [644, 46.3]);
  t.has(own, { totalBytes: 86_400 * (1e6 + 2.5e7 + 5e8), admissionCeiling: 0.1 });
  t.same(new Set(Object.values(own.origins)), new Set(['flag']));
  t.match(words.stdout, /^total +95.7 TB$.*^--full-size +128 MiB +78.3 TB +0.5% +8 GiB +1,174 TB/ms);
});

t.test("plan --from-logs reads the first release's logs, and a flag still wins", async (t) => {
  const plan = await json(['plan', '--from-logs', '--since', '2026-01-01', '--cap', '1'], V1);
  t.has(plan, {
    observed: { decisions: 17, fullCaptures: 1 },
    parameters: { targetedSize: 908, fullSize: 946 + 239 + 1474 + 10_721 + 1020, cap: 1 },
    origins: { rate: 'logs', cap: 'flag' },
  });
});

t.test("coverage scores a running gateway's log, and says what it lacks", async (t) => {
  const gateway = await gatewayOf(t);
  for (const claims of [{ sid: 's', risk: 5 }, { device_id: 'd' }])
    await gateway.send('/orders/1', { headers: await bearer(claims) });
  const { code, stdout } = await custos(['coverage', '-c', gateway.file]);
  t.equal(code, 0);
  t.match(stdout, /coverage 90.0% over 2 events.*Most to gain: 10 points from "risk"/s);
});

t.test('coverage takes a folder, a segment or a pipe, with no configuration', async (t) => {
  const cwd = scratch(t, { 'e.csv': 'who,\u001b[2Jat\nana,1\nbo,1\n' });
  const piped = `cat e.csv | "$0" "$1" coverage - --field identity=who --field "$2" --weights 3,0,0,0,0,0,1`;
  const [folder, segment, pipe] = await Promise.all([
    json(['coverage', join(V1, 'data'), '--weights', 'risk-heavy'], cwd),
    json(['coverage', join(V1, 'data/logs/gateway/00000000000000000000.jsonl.gz')], cwd),
    runProgram('sh', ['-c', piped, process.execPath, MAIN, 'time=\u001b[2Jat'], { cwd }),
  ]);
  t.has(folder, { events: 17, scorePercent: 40, alternatives: { reference: 50 } });
  t.has(segment, { events: 9, scorePercent: 50 });
  t.match(pipe.stdout, /coverage 75.0% over 2 events.*25 points from a timestamp in "\\u001b/s);
});

t.test('bad usage exits 2 and gives the cure', async (t) => {
  const cwd = scratch(t);
  const cases = [
    [['plan', '--high-risk', '2'], /0.02 or 2%/],
    [['plan', '--since', '1d'], /Add --from-logs/],
    [['plan', '--from-logs'], /custos.yaml: no such file/],
    [['coverage', 'absent.csv'], /absent.csv: .*no such file/],
    [['coverage', '.'], /holds no Custos log/],
  ];
  await Promise.all(cases.map(async ([args, stderr]) => t.match(await custos(args, { cwd }), { code: 2, stderr })));
  t.same(
    [perSecond('5e3'), share('12.4%'), size('7.2KiB'), size('1TiB'), days('30d')],
    [5000, 0.124, 7372.8, 2 ** 40, 30],
  );
  for (const [parse, texts] of [
    [perSecond, ['', '-1', '1,000', '0x10', 'Infinity', '2e9', '1constructor']],
    [size, ['1XB', '2TiB']],
    [factor, ['0.5']],
    [weights, ['1,2', '0,0,0,0,0,0,0', '1,1,1,1,1,1,-1', 'toString']],
  ])
    for (const text of texts) t.throws(() => parse(text), { code: 'commander.invalidArgument' }, text);
});
