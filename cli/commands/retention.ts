import { formatDuration } from '../../core/words.js';
import { connect } from '../client.js';
import { type Common, columns, report } from '../output.js';
import { type Reasoned, twoParty } from '../requests.js';

const WIDTHS = [20, 10];

export async function show(options: Common): Promise<undefined> {
  const periods =
    await connect(options).json<Record<'inForce' | 'configured', Record<string, number>>>('/v1/retention');
  const { inForce, configured } = periods;
  const rows = Object.keys({ ...configured, ...inForce }).map((name) => [
    name,
    ...[inForce[name], configured[name]].map((ms) => (ms === undefined ? undefined : formatDuration(ms))),
  ]);
  await report(options, periods, () =>
    [['WHAT', 'IN FORCE', 'CONFIGURED'], ...rows].map((row) => columns(WIDTHS, row)).join('\n'),
  );
}

export function apply(options: Reasoned): Promise<boolean> {
  return twoParty(options, '/v1/retention', 'These periods are now in force.');
}
