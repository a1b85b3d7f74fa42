import { LRUCache } from 'lru-cache';
import { formatTime, now } from '../../core/clock.js';
import { newId } from '../../core/ids.js';
import { type Bucket, charge, type Rate, tokensAt } from '../../core/token-bucket.js';
import type { Drops } from '../../recorder/drops.js';
import type { CaptureFields, GatewayEntry } from '../../recorder/entries/gateway.js';
import type { Recorder } from '../../recorder/log.js';
import type { Judgement } from '../judge.js';
import type { BodyBudget } from './body.js';
import { Bursts, type Counted, toCounted } from './bursts.js';
import type { Outbox } from './outbox.js';
import { type CaptureRule, captureFor } from './rules.js';
import { identityKey, MAX_SESSIONS, type Mirror, Sessions, toMirror } from './sessions.js';

/** Capture jobs for one identity and rule. One caller's repeats must not fill the queue before another's first. */
export const JOBS_PER_IDENTITY: Rate = { rate: 1, burst: 10 };

export interface Match {
  readonly rule: CaptureRule | undefined;
  readonly fields: CaptureFields;
}

/** What a gateway's other processes must know too, or a caller could escape a rule by using several connections. */
export type Sighting = Counted | Mirror;

/** Decides what to capture, and holds what that needs across requests and reloads. */
export class Capturer {
  readonly log: Recorder<GatewayEntry>;
  readonly outbox: Outbox;
  readonly drops: Drops;
  readonly sessions = new Sessions();
  readonly bodies: BodyBudget = { held: 0 };
  onSighting: ((sighting: Sighting) => void) | undefined;
  readonly #bursts = new Bursts();
  readonly #jobBuckets = new LRUCache<string, Bucket>({ max: MAX_SESSIONS });

  constructor(log: Recorder<GatewayEntry>, outbox: Outbox, drops: Drops) {
    this.log = log;
    this.outbox = outbox;
    this.drops = drops;
  }

  /** Takes up what another process has seen. */
  heed(sighting: Sighting): void {
    if (sighting.kind === 'mirror') this.sessions.mirror(sighting);
    else this.#bursts.count(sighting);
  }

  /** At the decision. The first match wins, yet every burst rule counts, or an earlier rule would hide its denials. */
  match(judgement: Judgement): Match {
    const status = judgement.observed ? undefined : judgement.denial?.status;
    let rule: CaptureRule | undefined;
    for (const each of judgement.route?.rules ?? []) {
      if (rule && !each.when.burst) continue;
      if (each.matches(judgement, status) && this.#completesBurst(each, judgement)) rule ??= each;
    }
    const fields = captureFor(judgement, rule);
    const mirrors = fields.tier === 'routine' ? this.sessions.mirroredBy(judgement) : undefined;
    return { rule, fields: mirrors ? { tier: 'targeted', mirrors } : fields };
  }

  /** At the application's answer: a `status` rule that stands before the one that matched at the decision. */
  matchStatus(judgement: Judgement, earlier: Match, status: number): Match | undefined {
    for (const rule of judgement.route?.rules ?? []) {
      if (rule === earlier.rule) break;
      if (!rule.when.status || !rule.matches(judgement, status) || !this.#completesBurst(rule, judgement)) continue;
      return rule.tier === 'routine' ? undefined : { rule, fields: captureFor(judgement, rule) };
    }
    return undefined;
  }

  /** Does what a recorded match asks for at once. Gives the id of the capture job, if there is one. */
  act(judgement: Judgement, decision: string, { rule, fields }: Match, jobTtl: number): string | undefined {
    if (rule?.mirror !== undefined) {
      const mirror = toMirror(judgement, decision, rule.mirror);
      this.sessions.mirror(mirror);
      this.onSighting?.(mirror);
    }
    const workload = judgement.route?.workload;
    if (fields.tier !== 'full' && !fields.contain) return undefined;
    const time = now();
    const key = `${workload} ${rule?.key} ${identityKey(judgement)}`;
    const bucket = this.#jobBuckets.get(key);
    if (tokensAt(bucket, JOBS_PER_IDENTITY, time) < 1) {
      this.drops.count('repeated capture jobs');
      return undefined;
    }
    this.#jobBuckets.set(key, charge(bucket, JOBS_PER_IDENTITY, time));
    const id = newId(time);
    const { identity, token, spellings } = judgement.authentication;
    const principal = identity?.principal;
    this.outbox.sendCapture({
      v: 1,
      kind: 'capture',
      id,
      created: formatTime(time),
      expires: formatTime(time + jobTtl),
      workload,
      tier: fields.tier === 'full' ? 'full' : 'targeted',
      contain: [...(fields.contain ?? [])],
      decision,
      trace: judgement.trace.id,
      source: judgement.incoming.source,
      principal: principal && { iss: principal.iss, sub: principal.sub },
      session: identity?.session,
      token: spellings?.()[0] ?? token,
      dryRun: fields.dryRun,
      rule: fields.capture,
    });
    return id;
  }

  /** True for a rule that asks for no burst. */
  #completesBurst(rule: CaptureRule, judgement: Judgement): boolean {
    const counted = toCounted(rule, judgement);
    if (!counted) return !rule.when.burst;
    this.onSighting?.(counted);
    return this.#bursts.count(counted);
  }
}
