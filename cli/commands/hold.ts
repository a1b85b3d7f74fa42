import type { LegalHold } from '../../console/state.js';
import { checkedId, connect } from '../client.js';
import { type Common, columns, report, say } from '../output.js';
import { type Reasoned, twoParty } from '../requests.js';

const WIDTHS = [28, 20, 12];

const pathOf = (incident: string): string => `/v1/incidents/${checkedId(incident, 'an incident')}/hold`;

export async function place(incident: string, options: Reasoned): Promise<undefined> {
  const hold = await connect(options).json<LegalHold>(pathOf(incident), { reason: options.reason });
  await report(options, hold, () => `${incident} is under a legal hold: nothing of it expires or can be deleted.`);
}

export function lift(incident: string, options: Reasoned): Promise<boolean> {
  return twoParty(options, `${pathOf(incident)}/lift`, 'The hold is lifted. What is past its retention now expires.');
}

export async function list(options: Common): Promise<undefined> {
  const { holds } = await connect(options).json<{ holds: LegalHold[] }>('/v1/holds');
  if (!options.json)
    say(holds.length > 0 ? columns(WIDTHS, ['INCIDENT', 'SINCE', 'BY', 'REASON']) : 'There are no legal holds.');
  for (const hold of holds)
    await report(options, hold, () =>
      columns(WIDTHS, [hold.incident, `${hold.time.slice(0, 19)}Z`, hold.by.sub, hold.reason]),
    );
}
