import { CustosError } from '../../core/errors.js';
import { operatorName } from '../../core/users.js';
import { order } from '../orders.js';
import { type Common, report } from '../output.js';

const NOW: Record<string, string> = { isolate: 'connected', pause: 'running' };

export async function run(workload: string, options: Common & { container?: string }): Promise<undefined> {
  const all = await order(options.config, 'resume', {
    workload,
    container: options.container,
    operator: operatorName(),
  });
  if (all.length === 0)
    throw new CustosError(
      'TARGET_REFUSED',
      `Custos has neither paused nor isolated ${workload}. See "custos restraints".`,
    );
  for (const resumed of all) {
    const state = resumed.undone.map((action) => NOW[action]).join(' and ') || 'free';
    await report(options, resumed, () => `${workload} (${resumed.id.slice(0, 24)}) is ${state} again.`);
  }
}
