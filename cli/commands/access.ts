import type { ShownRequest } from '../../console/api/route.js';
import { checkedId, connect } from '../client.js';
import { type Common, report, say } from '../output.js';
import { describeRequest, REQUEST_HEADING, type Reasoned, reportRequest } from '../requests.js';

export async function request(incident: string, options: Reasoned & { for?: number }): Promise<undefined> {
  const body = { incident: checkedId(incident, 'an incident'), reason: options.reason, forMs: options.for };
  const made = await connect(options).json<ShownRequest>('/v1/requests', body);
  await reportRequest(options, made, `A second person must run:\n  custos access approve ${made.id}`);
}

export async function approve(id: string, options: Common): Promise<undefined> {
  const path = `/v1/requests/${checkedId(id, 'a request')}/approve`;
  const made = await connect(options).json<ShownRequest>(path, {});
  const next =
    made.action === 'evidence.read'
      ? `run:\n  custos evidence get ${made.incident} --out DIR`
      : 'run their command again, once.';
  await reportRequest(options, made, `They can now ${next}`);
}

export async function revoke(id: string, options: Common): Promise<undefined> {
  const path = `/v1/requests/${checkedId(id, 'a request')}/revoke`;
  await reportRequest(options, await connect(options).json<ShownRequest>(path, {}), 'It can no longer be used.');
}

export async function list(options: Common): Promise<undefined> {
  const { requests } = await connect(options).json<{ requests: ShownRequest[] }>('/v1/requests');
  if (!options.json) say(requests.length > 0 ? REQUEST_HEADING : 'There are no requests.');
  for (const each of requests) await report(options, each, () => describeRequest(each));
}
