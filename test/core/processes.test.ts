import { availableParallelism } from 'node:os';
import t from 'tap';
import { countProcesses, processCount } from '../../core/config/processes.js';
import { scratch } from '../support/scratch.js';

t.test('gateway.processes is a small whole number, also as text, or auto', async (t) => {
  t.strictSame(
    [1, '64', 'auto'].map((given) => processCount.parse(given)),
    [1, 64, 'auto'],
  );
  for (const given of [0, -1, 1.5, 65, 'all', '', true])
    t.match(processCount.safeParse(given).error.message, '1 to 64, or auto');
});

t.test("auto keeps within a container's processor limit", async (t) => {
  const cores = Math.min(availableParallelism(), 64);
  for (const [files, expected] of [
    [{}, cores],
    [{ 'cpu.max': 'max 100000\n' }, cores],
    [{ 'cpu.max': '50000 100000\n' }, 1],
    [{ 'cpu.max': '99900000 100000\n' }, cores],
    [{ 'cpu/cpu.cfs_quota_us': '-1\n', 'cpu/cpu.cfs_period_us': '100000\n' }, cores],
    [{ 'cpu/cpu.cfs_quota_us': '100000\n', 'cpu/cpu.cfs_period_us': '100000\n' }, 1],
  ])
    t.equal(countProcesses('auto', scratch(t, files)), expected);
});
