import { CARDS_ONLY, MASK } from '../core/mask.js';
import { clip } from '../core/text.js';
import { isPathResource } from '../engines/engine.js';
import type { CaptureFields, Decision } from '../recorder/entries/gateway.js';
import { maskPath, maskTokens } from './capture/mask.js';
import type { Judgement } from './judge.js';
import { methodsOf } from './request/incoming.js';
import { MAX_PATH_LENGTH } from './request/target.js';

const MAX_REASON_LENGTH = 512;
const MAX_RULES = 16;

/** The path that was judged or, of a malformed target, the part that can hold neither a query nor a password. */
export function resourceOf({ target, incoming, route }: Judgement): string {
  const path =
    target?.path ??
    incoming.target
      .replace(/[?#].*/s, '')
      .replace(/^([a-z]+:\/\/)?[^/]*@/i, '$1')
      .slice(0, 1024);
  return clip((route?.masker ?? CARDS_ONLY).path(maskPath(path)), MAX_PATH_LENGTH);
}

/** The record of a judgement. Every field that a stranger shapes is bounded, so no request is too large to record. */
export function toDecision(judgement: Judgement, policy: string, capture: CaptureFields): Decision {
  const { incoming, trace, route, authentication, answer, denial, observed } = judgement;
  const { identity } = authentication;
  const resource = incoming.evaluation?.resource;
  const masker = route?.masker ?? CARDS_ONLY;
  const masked = (field: 'session' | 'device'): string | undefined =>
    identity?.[field] && masker.hides(field) ? MASK : identity?.[field];
  return {
    type: 'decision',
    trace: trace.id,
    traceFrom: trace.fromClient ? 'client' : undefined,
    action: clip(incoming.method, 256),
    override: clip(methodsOf(incoming).slice(1).join(), 64) || undefined,
    resource: resourceOf(judgement),
    resourceType: resource && !isPathResource(resource) ? resource.type : undefined,
    host: judgement.host,
    verdict: denial ? 'deny' : 'allow',
    policy,
    revision: answer?.revision && clip(answer.revision, 256),
    rules: answer?.rules?.length ? answer.rules.slice(0, MAX_RULES).map((rule) => clip(rule, 64)) : undefined,
    reason:
      denial &&
      clip(
        denial.detail ? `${denial.kind}: ${masker.text(maskTokens(denial.detail))}` : denial.kind,
        MAX_REASON_LENGTH,
      ),
    status: observed ? undefined : denial?.status,
    enforced: observed ? false : undefined,
    source: incoming.source,
    via: incoming.via,
    principal: identity && { iss: identity.principal.iss, sub: identity.principal.sub },
    actors: identity?.actors.length ? identity.actors : undefined,
    session: masked('session'),
    token: authentication.token,
    certificate: incoming.certificate?.hash,
    device: masked('device'),
    risk: judgement.risk,
    workload: route?.workload,
    class: route?.classKey?.name,
    ...capture,
  };
}
