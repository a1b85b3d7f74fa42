import type { Edits } from '../engines/engine.js';
import { identityHeaders } from './identity/headers.js';
import type { Judgement } from './judge.js';
import { DECISION_HEADER } from './refusal.js';
import { addHeaders, type Headers, plainSpelling } from './request/headers.js';

/** A policy's edits count only where it allowed: those of a deny are meant for the client. */
export function allowedEdits({ answer }: Judgement): Edits | undefined {
  return answer?.allow ? answer.edits : undefined;
}

/** What Custos and the policy add to a request that goes on. */
export function addedHeaders(judgement: Judgement, decision: string): Headers {
  const { authentication, trace, risk } = judgement;
  const headers: Headers = {
    ...(authentication.identity && identityHeaders(authentication.identity)),
    traceparent: trace.header,
  };
  if (risk !== undefined) headers['custos-risk'] = String(risk);
  headers[DECISION_HEADER] = decision;
  return addHeaders(headers, allowedEdits(judgement)?.headers ?? [], true);
}

/** All the headers that the application gets. */
export function onwardHeaders(judgement: Judgement, decision: string): Headers {
  const headers = { ...judgement.incoming.headers };
  if (!judgement.trace.fromClient && headers.tracestate !== undefined) delete headers.tracestate;
  const edits = allowedEdits(judgement);
  if (edits) {
    const edited = new Set([...edits.removeHeaders, ...edits.headers.map(([name]) => name)].map(plainSpelling));
    for (const name of Object.keys(headers)) if (edited.has(plainSpelling(name))) delete headers[name];
  }
  return Object.assign(headers, addedHeaders(judgement, decision));
}

/** The query after the policy's edits. Parameters that it does not name keep their bytes. */
export function onwardQuery(judgement: Judgement): string {
  const query = judgement.target?.query ?? '';
  const { setQuery = [], removeQuery = [] } = allowedEdits(judgement) ?? {};
  if (setQuery.length + removeQuery.length === 0) return query;
  const edited = new Set([...removeQuery, ...setQuery.map(([name]) => name)]);
  const kept = query
    .slice(1)
    .split('&')
    .filter((pair) => pair && !edited.has([...new URLSearchParams(`?${pair}`).keys()][0] ?? ''));
  const pairs = [
    ...kept,
    ...setQuery.map((pair) => pair.map((text) => encodeURIComponent(text.toWellFormed())).join('=')),
  ];
  return pairs.length > 0 ? `?${pairs.join('&')}` : '';
}

/** Adds to the application's reply what the policy asks for, and the decision's id. */
export function replyHeaders(judgement: Judgement, decision: string, headers: Headers): Headers {
  headers[DECISION_HEADER] = decision;
  return addHeaders(headers, allowedEdits(judgement)?.responseHeaders ?? []);
}
