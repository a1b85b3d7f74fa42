import type { CaptureRuleConfig, RouteConfig } from '../../core/config/routes.js';
import { sha256 } from '../../core/ids.js';
import { anyOf, pathPattern } from '../../core/wildcard.js';
import type { Tier } from '../../recorder/entries/common.js';
import type { CaptureFields } from '../../recorder/entries/gateway.js';
import type { Judgement } from '../judge.js';
import { methodsOf } from '../request/incoming.js';
import { withoutParameters } from '../request/target.js';

export interface CaptureRule extends CaptureRuleConfig {
  /** Its name, or its place in the configuration. */
  readonly label: string;
  /** Stays the same over a reload that leaves the rule alone, and so keeps its burst counts. */
  readonly key: string;
  /** All conditions but the burst. A `status` condition fails while the status is unknown. */
  matches(judgement: Judgement, status: number | undefined): boolean;
}

export function compileRule(config: CaptureRuleConfig, place: string, route: RouteConfig): CaptureRule {
  const { when } = config;
  const [method, path, principal] = [anyOf(when.method), anyOf(when.path, pathPattern), anyOf(when.principal)];
  return {
    ...config,
    label: config.name ?? place,
    key: sha256(JSON.stringify([route.path, route.host, route.method, config])).slice(0, 16),
    matches({ incoming, target, denial, authentication: { identity }, risk = 0 }, status) {
      const failed = ['bad-credentials', 'no-credentials', 'revoked'].includes(denial?.kind ?? '');
      return (
        (!when.verdict || when.verdict === (denial ? 'deny' : 'allow')) &&
        (!when.status || when.status.some(([low, high]) => status !== undefined && status >= low && status <= high)) &&
        (!when.method || methodsOf(incoming).some(method)) &&
        (!when.path ||
          [target, target && withoutParameters(target)].some((reading) => reading && path(reading.path))) &&
        (!when.principal || (identity !== undefined && principal(identity.principal.sub))) &&
        (!when.role || when.role.some((role) => identity?.principal.roles.includes(role))) &&
        risk >= (when.risk ?? 0) &&
        (when.authFailed === undefined || when.authFailed === failed)
      );
    },
  };
}

const RANK: Record<Tier, number> = { routine: 0, targeted: 1, full: 2 };

export function higherTier(a: Tier, b: Tier = 'routine'): Tier {
  return RANK[b] > RANK[a] ? b : a;
}

/** What a rule and the policy ask for, less what would make Custos a kill switch for strangers. */
export function captureFor(
  { answer, authentication, route, denial }: Judgement,
  rule: CaptureRule | undefined,
): CaptureFields {
  const tier = higherTier(rule?.tier ?? 'routine', answer?.tier);
  if (tier === 'routine') return { tier };
  const capture = rule && rule.tier !== 'routine' ? rule.label : 'policy';
  const contain = rule?.contain.length ? rule.contain : undefined;
  if (tier === 'targeted' && !contain) return { tier, capture };
  if (!authentication.identity && !rule?.anonymous) return { tier: 'targeted', capture, withheld: 'anonymous' };
  if (denial?.kind === 'revoked' && !rule?.anonymous) return { tier: 'targeted', capture, withheld: 'revoked' };
  const homeless = route?.workload === undefined && tier === 'full';
  const granted: CaptureFields = homeless ? { tier: 'targeted', capture, withheld: 'no-workload' } : { tier, capture };
  if (contain && route?.mode === 'observe') return { ...granted, withheld: 'observe' };
  return contain ? { ...granted, contain, dryRun: rule?.dryRun || undefined } : granted;
}
