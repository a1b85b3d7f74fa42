import { z } from 'zod';
import { isWorker } from '../../vault/catalog.js';
import { act } from '../access/authorize.js';
import { Refusal } from '../access/refusal.js';
import { twoParty } from '../access/requests.js';
import { type Route, route, TWO_PARTY, twoPartyReply, withReason } from './route.js';

const alarm = z.strictObject({ log: z.string(), kind: z.string(), message: z.string(), time: z.string() });

export const alarmRoutes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/v1/alarms',
    operation: 'listAlarms',
    summary: 'The alarms that stand',
    action: 'view',
    replies: { 200: ['At most one for each log', z.strictObject({ alarms: z.array(alarm) })] },
    handle: ({ custody, person }) =>
      act(custody, person, 'view', {}, () => ({ json: { alarms: [...custody.state.tables.alarms.values()] } })),
  }),
  route({
    method: 'POST',
    path: '/v1/alarms/{log}/clear',
    operation: 'clearAlarm',
    summary: 'Accept a log as it now stands, with a second person',
    action: 'alarm.clear',
    params: z.object({ log: z.string() }),
    body: withReason,
    replies: TWO_PARTY,
    handle: ({ custody, person, params: { log }, body: { reason } }) =>
      act(custody, person, 'alarm.clear', {}, async () => {
        const standing = custody.state.tables.alarms.get(log);
        if (!standing) throw new Refusal(404, 'unknown', 'This log has no alarm. "custos alarm list" lists them.');
        const { kind, time: raised } = standing;
        const asked = { action: 'alarm.clear', reason, terms: { log, kind, raised } } as const;
        const outcome = await twoParty(custody, person, asked, (approved) => [
          { type: 'alarm.cleared', ...approved, log, kind },
        ]);
        if (outcome.done && isWorker(log)) custody.catalog.reset();
        return twoPartyReply(outcome);
      }),
  }),
];
