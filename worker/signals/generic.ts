import { z } from 'zod';
import { SEVERITIES } from '../../core/config/signals.js';
import type { Severity } from '../../recorder/entries/common.js';
import { aimAt, problemIn, targetKeys, words } from '../api/bodies.js';
import { type Adapter, parseInstant } from './signal.js';

const MAX_RISK_SECONDS = 7 * 86_400;
const FLOORS: [number, Severity][] = [
  [90, 'critical'],
  [70, 'high'],
  [40, 'medium'],
  [10, 'low'],
];

export const genericSignal = z.strictObject({
  risk: z.number().int().min(0).max(100).optional().describe('A whole number from 0 to 100.'),
  category: words(256).optional().describe('What kind of finding this is, such as "impossible-travel".'),
  severity: z.enum(SEVERITIES).optional().describe('By default it follows from the risk.'),
  name: words(256).optional().describe("The sender's own name for its rule."),
  time: z
    .string()
    .refine(parseInstant, 'this is not a time. Write it as in 2026-01-05T10:00:00.123Z.')
    .optional()
    .describe('When it happened, in RFC 3339. By default, when it is received.'),
  ...targetKeys,
  principal: z
    .union([words(1024), z.strictObject({ iss: words(1024).optional(), sub: words(1024) })])
    .optional()
    .describe('A "sub" at any issuer, or an object with "iss" and "sub".'),
  session: words(1024).optional(),
  token: z
    .string()
    .regex(/^[0-9a-f]{64}$/, "this is not a hash. Send the token's SHA-256 in lower-case hex, never the token.")
    .optional()
    .describe("The token's SHA-256 in hex, as decision records have it."),
  ttl: z
    .number()
    .int()
    .min(1)
    .max(MAX_RISK_SECONDS)
    .optional()
    .describe("For how many seconds the identity's risk stands."),
  trace: z
    .string()
    .regex(/^[0-9a-f]{32}$/, 'this is not a trace id. Send 32 lower-case hex digits.')
    .optional(),
  details: z.unknown().optional().describe('Anything else. It is kept as evidence, and not read.'),
});

export const readGeneric: Adapter = (json) => {
  const parsed = problemIn(genericSignal, json);
  if ('problem' in parsed) return parsed;
  const { risk, category, name, time, principal, session, token, ttl, trace } = parsed.body;
  const aim = aimAt(parsed.body);
  if (risk === undefined && category === undefined)
    return { problem: 'a signal needs a "risk" or a "category". Add one.' };
  if (aim.kind === 'none' && !(principal ?? session ?? token))
    return {
      problem:
        'a signal is about something. Add "workload", "container" or "pod", or "principal", "session" or "token".',
    };
  const severity = parsed.body.severity ?? FLOORS.find(([floor]) => (risk ?? 0) >= floor)?.[1] ?? 'info';
  return {
    signal: {
      ...{ severity, aim, risk, name, category, trace, session, token },
      time: time === undefined ? undefined : parseInstant(time),
      riskForMs: ttl && ttl * 1000,
      principal: typeof principal === 'string' ? { sub: principal } : principal,
    },
  };
};
