import { connect } from '../client.js';
import { type Common, report, say } from '../output.js';
import { type Reasoned, twoParty } from '../requests.js';

type Alarm = Record<'log' | 'kind' | 'message' | 'time', string>;

export async function list(options: Common): Promise<boolean> {
  const { alarms } = await connect(options).json<{ alarms: Alarm[] }>('/v1/alarms');
  if (alarms.length === 0 && !options.json) say('There are no alarms.');
  for (const alarm of alarms)
    await report(options, alarm, () => `${alarm.log}: ${alarm.kind} since ${alarm.time}: ${alarm.message}`);
  return alarms.length === 0;
}

export function clear(log: string, options: Reasoned): Promise<boolean> {
  return twoParty(
    options,
    `/v1/alarms/${encodeURIComponent(log)}/clear`,
    'The alarm is cleared, and the log is witnessed from here on.',
  );
}
