import { toRisk } from '../core/tokens/identity.js';
import { type Answer, isPathResource, type Question } from '../engines/engine.js';
import { type Authentication, authenticate } from './identity/authenticate.js';
import { type Incoming, methodsOf } from './request/incoming.js';
import { plainAddress } from './request/proxies.js';
import { type Malformed, parseHost, parseTarget, type Target, withoutParameters } from './request/target.js';
import { continueTrace, type Trace } from './request/trace.js';
import type { Route } from './routes.js';
import type { Ruleset } from './ruleset.js';
import type { Standing } from './standing.js';

export type DenialKind =
  | 'malformed'
  | 'no-route'
  | 'no-websocket'
  | 'no-credentials'
  | 'bad-credentials'
  | 'revoked'
  | 'issuer-unavailable'
  | 'policy'
  | 'policy-error';

export interface Denial {
  readonly kind: DenialKind;
  readonly status: number;
  readonly detail?: string | undefined;
}

/** What the rules say of a request. Making one changes nothing and records nothing. */
export interface Judgement {
  readonly incoming: Incoming;
  readonly time: number;
  readonly trace: Trace;
  readonly host: string;
  readonly target?: Target | undefined;
  readonly route?: Route | undefined;
  readonly authentication: Authentication;
  readonly risk?: number | undefined;
  readonly answer?: Answer | undefined;
  readonly denial?: Denial | undefined;
  /** A denial on a route in observe mode is recorded and let through. */
  readonly observed: boolean;
}

const REVOKED: Denial = { kind: 'revoked', status: 401 };

type Draft = { -readonly [Key in keyof Judgement]: Judgement[Key] };

/** `supposed` stands in for credentials when a request is only being explained. */
export async function judge(
  ruleset: Ruleset,
  standing: Standing,
  incoming: Incoming,
  time: number,
  supposed?: Authentication,
): Promise<Judgement> {
  const trace = continueTrace(incoming.headers.traceparent);
  const draft: Draft = {
    incoming,
    time,
    trace,
    host: '',
    target: undefined,
    route: undefined,
    authentication: {},
    risk: undefined,
    answer: undefined,
    denial: undefined,
    observed: false,
  };
  const unroutable = findRoute(ruleset, draft);
  // Even a request that is refused already is attributed, if it can be: probing is what an investigator looks for.
  if (draft.route?.auth !== 'none' || incoming.evaluation) {
    const found = supposed ?? authenticate(incoming, ruleset.config.identity, ruleset.tokens, time);
    draft.authentication = found instanceof Promise ? await found : found;
  }
  const { riskHeader } = ruleset.trust;
  const { revoked, risk } = standing.of(draft.authentication, time);
  draft.risk = highest(
    highest(draft.authentication.identity?.risk, risk),
    riskHeader === undefined ? undefined : toRisk(incoming.headers[riskHeader]),
  );
  // Like a request that has no route, a revoked one does not pass in observe mode.
  const final = unroutable ?? (revoked ? REVOKED : undefined);
  draft.denial = final ?? credentialsDenial(draft);
  if (!draft.denial) {
    for (const question of questionsOf(draft)) {
      const asked = ruleset.engine.decide(question);
      const answer = asked instanceof Promise ? await asked : asked;
      if (!draft.answer || !answer.allow) draft.answer = answer;
      if (!answer.allow) break;
    }
    draft.risk = highest(draft.risk, draft.answer?.risk);
    draft.denial = policyDenial(draft.answer as Answer);
  }
  draft.observed = draft.denial !== undefined && !final && draft.route?.mode === 'observe';
  return draft;
}

function highest(a: number | undefined, b: number | undefined): number | undefined {
  return a === undefined || b === undefined ? (a ?? b) : Math.max(a, b);
}

const malformed = ({ status, problem }: Malformed): Denial => ({
  kind: status === 401 ? 'bad-credentials' : 'malformed',
  status,
  detail: problem,
});

/** Fills in the host, the target and the route. */
function findRoute({ routes }: Ruleset, draft: Draft): Denial | undefined {
  const { incoming } = draft;
  const { evaluation, method } = incoming;
  const host = parseHost(String(incoming.headers.host ?? ''));
  draft.host = host ?? '';
  const routeFor = (path: string, asked = method): Route | undefined =>
    routes.find((route) => route.matches(draft.host, asked, path));
  // A probe goes nowhere, yet the capture rules of the route that it aims at should see it.
  const refuse = (fault: Malformed): Denial => {
    draft.route = routeFor(incoming.target.split('?', 1)[0] as string);
    return malformed(fault);
  };
  if (incoming.malformed) return refuse(incoming.malformed);
  if (host === undefined) return refuse({ status: 400, problem: 'the Host header is not a host name' });

  if (evaluation && !isPathResource(evaluation.resource)) {
    const { type, id } = evaluation.resource;
    draft.target = { path: id, encodedPath: encodeURI(id), query: '', hasEncodedSlash: false };
    draft.route = routeFor(`/${type}/${id}`);
    return undefined;
  }
  const target = parseTarget(incoming.target);
  if ('problem' in target) return refuse(target);
  const route = routeFor(target.path);
  draft.target = target;
  draft.route = route;
  if (target.hasEncodedSlash && !route?.encodedSlashes)
    return malformed({ status: 400, problem: 'the path holds an encoded slash' });
  const [readings, methods] = [readingsOf(target), methodsOf(incoming)];
  if (
    readings.length + methods.length > 2 &&
    readings.some(({ path }) => methods.some((each) => routeFor(path, each) !== route))
  ) {
    return malformed({ status: 400, problem: 'servers would read this request as belonging to different routes' });
  }
  if (!route) return evaluation ? undefined : { kind: 'no-route', status: 404 };
  return incoming.websocket && !route.websocket ? { kind: 'no-websocket', status: 403 } : undefined;
}

/** A target, then any other path that an upstream might take it for. Each must get the same route, and be allowed too. */
function readingsOf(target: Target): Target[] {
  const bare = withoutParameters(target);
  return bare ? [target, bare] : [target];
}

function credentialsDenial({ authentication, route }: Judgement): Denial | undefined {
  const { identity, problem, unavailable } = authentication;
  if (unavailable) return { kind: 'issuer-unavailable', status: 503, detail: problem };
  if (problem) return { kind: 'bad-credentials', status: 401, detail: problem };
  return !identity && route?.auth === 'required' ? { kind: 'no-credentials', status: 401 } : undefined;
}

function questionsOf(draft: Draft): Question[] {
  const methods = methodsOf(draft.incoming);
  const questions: Question[] = [];
  for (const reading of readingsOf(draft.target as Target))
    for (const method of methods) questions.push(toQuestion(draft, method, reading));
  return questions;
}

function policyDenial({ allow, error, edits }: Answer): Denial | undefined {
  if (allow) return undefined;
  return error === undefined
    ? { kind: 'policy', status: edits?.status ?? 403 }
    : { kind: 'policy-error', status: 403, detail: error };
}

function toQuestion(
  { incoming, authentication, host, risk, trace, time }: Judgement,
  method: string,
  target: Target,
): Question {
  const { socket, certificate } = incoming;
  return {
    method,
    path: target.path,
    target: target.encodedPath + target.query,
    host,
    scheme: incoming.scheme,
    protocol: incoming.protocol,
    headers: incoming.headers,
    ip: incoming.source,
    port: socket?.remotePort ?? 0,
    destination: socket && { address: plainAddress(socket.localAddress), port: socket.localPort ?? 0 },
    peer: certificate && 'claims' in certificate ? certificate.claims.sub : undefined,
    principal: authentication.identity?.principal,
    device: authentication.identity?.device,
    risk: risk ?? 0,
    trace: trace.id,
    time,
    evaluation: incoming.evaluation,
  };
}
