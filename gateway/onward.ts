import type { Edits } from '../engines/engine.js';
import { identityHeaders } from './identity/headers.js';
import type { Judgement } from './judge.js';
import { DECISION_HEADER } from './refusal.js';
import { addHeaders, type Headers, plainSpelling } from './request/headers.js';

/** A policy's edits count only where it allowed: those of a deny are meant for the client. */
export function allowedEdits({ answer }: Judgement): Edits | undefined {
  return answer?.allow ? answer.edits : undefined;
}

/** What Custos and the policy add to a request that goes on. It is put in `headers`, over what is there. */
export function addedHeaders(judgement: Judgement, decision: string, headers: Headers = {}): Headers {
  const { authentication, trace, risk } = judgement;
  if (authentication.identity)
    for (const header of identityHeaders(authentication.identity)) headers[header[0]] = header[1];
  headers.traceparent = trace.header;
  if (risk !== undefined) headers['custos-risk'] = String(risk);
  headers[DECISION_HEADER] = decision;
  const edits = allowedEdits(judgement);
  return edits ? addHeaders(headers, edits.headers, true) : headers;
}

/** All the headers that the application gets. */
export function onwardHeaders(judgement: Judgement, decision: string): Headers {
  const given = judgement.incoming.headers;
  const edits = allowedEdits(judgement);
  const edited = edits && new Set([...edits.removeHeaders, ...edits.headers.map(([name]) => name)].map(plainSpelling));
  // Not a spread: V8 is many times slower to add to a copy that was made by one.
  const headers: Headers = {};
  for (const name in given) {
    if (edited?.has(plainSpelling(name)) || (name === 'tracestate' && !judgement.trace.fromClient)) continue;
    headers[name] = given[name] as string | string[];
  }
  return addedHeaders(judgement, decision, headers);
}

/** The query after the policy's edits. Parameters that it does not name keep their bytes. */
export function onwardQuery(judgement: Judgement): string {
  const query = judgement.target?.query ?? '';
  const edits = allowedEdits(judgement);
  if (!edits || edits.setQuery.length + edits.removeQuery.length === 0) return query;
  const { setQuery, removeQuery } = edits;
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
