import { createHmac } from 'node:crypto';
import { now } from '../../core/clock.js';
import { call, readSecret } from '../../core/outside.js';
import type { Incident } from '../../recorder/incidents.js';
import type { Containment } from './action.js';
import { hopeless, isPassing, persist } from './retry.js';

export const WEBHOOK_TIMEOUT_MS = 5000;

/** Only what the incident opened with, so that every delivery under one id has the same bytes. */
function bodyOf({ id, opened }: Incident, asker: Incident['causes'][number]): string {
  const { workload, tier, target } = opened;
  const { cause, decision, signal, trace, source, principal, session, token, rule, detail, signalled, contain } = asker;
  return JSON.stringify({
    type: 'custos.incident',
    timestamp: asker.received,
    data: {
      incident: id,
      workload,
      tier,
      target: target && {
        runtime: target.runtime,
        id: target.id,
        name: target.container?.name,
        pod: target.container?.pod,
      },
      ...{ cause, decision, signal, trace, source, principal, session, token, rule, detail, signalled, contain },
    },
  });
}

/** As the Standard Webhooks specification has it, so that its libraries can check it. */
export function signWebhook(secret: string, id: string, timestamp: string, body: string): string {
  const key = secret.startsWith('whsec_') ? Buffer.from(secret.slice('whsec_'.length), 'base64') : secret;
  return `v1,${createHmac('sha256', key).update(`${id}.${timestamp}.${body}`).digest('base64')}`;
}

/** Tells another system, once for each incident. */
export const webhook: Containment = {
  perform({ context, incident, cause, stop }) {
    const settings = context.settings.webhook;
    if (!settings) throw hopeless('worker.webhook is not configured');
    const [id, body] = [incident.id, bodyOf(incident, cause)];
    return persist(stop, async () => {
      const timestamp = String(Math.floor(now() / 1000));
      const headers = {
        'webhook-id': id,
        'webhook-timestamp': timestamp,
        'webhook-signature': signWebhook(readSecret(settings.secretFile), id, timestamp, body),
        'idempotency-key': id,
      };
      const { status } = await call({ ...settings, headers, body, timeoutMs: WEBHOOK_TIMEOUT_MS });
      if (status >= 200 && status < 300) return `answered ${status}`;
      throw (isPassing(status) ? Error : hopeless)(`the webhook answered ${status}`);
    });
  },
};
