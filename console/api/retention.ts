import { z } from 'zod';
import { act } from '../access/authorize.js';
import { changeRetention, liftHold, placeHold } from '../retention/acts.js';
import { configuredRetention } from '../retention/periods.js';
import { id, ofIncident, principal, type Route, route, TWO_PARTY, twoPartyReply, withReason } from './route.js';

const hold = z.strictObject({ incident: id, by: principal, reason: z.string(), time: z.string() });
const periods = z.record(z.string(), z.number());

export const retentionRoutes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/v1/holds',
    operation: 'listHolds',
    summary: 'The legal holds in force',
    action: 'view',
    replies: { 200: ['Oldest first', z.strictObject({ holds: z.array(hold) })] },
    handle: ({ custody, person }) =>
      act(custody, person, 'view', {}, () => ({ json: { holds: [...custody.state.tables.holds.values()] } })),
  }),
  route({
    method: 'POST',
    path: '/v1/incidents/{incident}/hold',
    operation: 'placeHold',
    summary: "Keep an incident's evidence and records from expiry and deletion",
    action: 'hold.place',
    params: ofIncident,
    body: withReason,
    replies: { 201: ['The hold', hold] },
    handle: async ({ custody, person, params, body }) => ({
      status: 201,
      json: await placeHold(custody, person, params.incident, body.reason),
    }),
  }),
  route({
    method: 'POST',
    path: '/v1/incidents/{incident}/hold/lift',
    operation: 'liftHold',
    summary: 'Lift a legal hold, with a second person',
    action: 'hold.lift',
    params: ofIncident,
    body: withReason,
    replies: TWO_PARTY,
    handle: async ({ custody, person, params, body }) =>
      twoPartyReply(await liftHold(custody, person, params.incident, body.reason)),
  }),
  route({
    method: 'GET',
    path: '/v1/retention',
    operation: 'showRetention',
    summary: 'The periods in force, and those in the configuration',
    action: 'view',
    replies: { 200: ['In milliseconds', z.strictObject({ inForce: periods, configured: periods })] },
    handle: ({ custody, person }) =>
      act(custody, person, 'view', {}, () => ({
        json: { inForce: custody.state.retention?.inForce, configured: configuredRetention(custody.config) },
      })),
  }),
  route({
    method: 'POST',
    path: '/v1/retention',
    operation: 'changeRetention',
    summary: 'Put the configured periods in force, with a second person',
    action: 'retention.change',
    body: withReason,
    replies: TWO_PARTY,
    handle: async ({ custody, person, body }) => twoPartyReply(await changeRetention(custody, person, body.reason)),
  }),
];
