import { termsInWords } from '../console/access/terms.js';
import type { ShownRequest } from '../console/api/route.js';
import { connect } from './client.js';
import { type Common, columns, report } from './output.js';

export type Reasoned = Common & { readonly reason: string };

const WIDTHS = [28, 8, 16, 28, 12];

export const REQUEST_HEADING: string = columns(WIDTHS, ['REQUEST', 'STATUS', 'ACTION', 'INCIDENT', 'BY', 'REASON']);

/** A row, and under it the exact terms: an approver should see all that they approve. */
export function describeRequest({
  id,
  status,
  action,
  incident,
  by,
  reason,
  terms,
  approvedBy,
  expires,
}: ShownRequest): string {
  const notes = [
    ...termsInWords({ action, terms }),
    ...(approvedBy ? [`approved by ${approvedBy.sub}`] : []),
    ...(status === 'approved' ? [`until ${expires.slice(0, 19)}Z`] : []),
  ];
  return `${columns(WIDTHS, [id, status, action, incident, by.sub, reason])}\n    ${columns([], [notes.join(', ')])}`;
}

export function reportRequest(options: Common, request: ShownRequest, next: string): Promise<void> {
  return report(options, request, () => `${REQUEST_HEADING}\n${describeRequest(request)}\n\n${next}`);
}

/** Prints the request of an action that needs two people. Gives whether the action was done. */
export async function reportOutcome(options: Common, request: ShownRequest, done: string): Promise<boolean> {
  const waiting = `Nothing is done yet. A second person must run:\n  custos access approve ${request.id}\nThen run this same command again.`;
  await reportRequest(options, request, request.status === 'used' ? done : waiting);
  return request.status === 'used';
}

export async function twoParty(options: Reasoned, path: string, done: string): Promise<boolean> {
  return reportOutcome(options, await connect(options).json<ShownRequest>(path, { reason: options.reason }), done);
}
