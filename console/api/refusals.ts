import { now } from '../../core/clock.js';
import { CustosError, messageOf } from '../../core/errors.js';
import { ID_PATTERN } from '../../core/ids.js';
import { clip } from '../../core/text.js';
import { type Bucket, charge, type Rate, tokensAt } from '../../core/token-bucket.js';
import { Drops } from '../../recorder/drops.js';
import { nameOf, type Person } from '../access/people.js';
import { Refusal } from '../access/refusal.js';
import type { Custody } from '../custody.js';

/** Callers who have not signed in must not be able to fill the disk. Beyond this, their refusals are only counted. */
export const STRANGERS: Rate = { rate: 1, burst: 100 };

/** What is known of a call that was refused. Nothing in `given` has been checked. */
export interface Attempt {
  readonly action: string;
  readonly person: Person | undefined;
  readonly source: string;
  readonly given: { readonly incident?: unknown; readonly request?: unknown };
}

const idIn = (given: unknown): string | undefined =>
  typeof given === 'string' && ID_PATTERN.test(given) ? given : undefined;

/** Turns whatever was thrown into an answer, and has it on record first. */
export class Refusals {
  onRefusal: (rule: string) => void = () => {};
  readonly #custody: Custody;
  readonly #drops: Drops;
  #strangers: Bucket | undefined;

  constructor(custody: Custody) {
    this.#custody = custody;
    this.#drops = new Drops(custody.log);
  }

  async answer(thrown: unknown, { action, person, source, given }: Attempt): Promise<Refusal> {
    const refusal = this.#toRefusal(thrown);
    const { rule } = refusal;
    this.onRefusal(rule);
    if (!person && tokensAt(this.#strangers, STRANGERS, now()) < 1) {
      this.#drops.count('refusals of callers who had not signed in');
      return refusal;
    }
    if (!person) this.#strangers = charge(this.#strangers, STRANGERS, now());
    const request = idIn(given.request);
    const incident = idIn(given.incident) ?? this.#custody.state.tables.requests.get(request ?? '')?.incident;
    const [by, reason] = [person && nameOf(person), clip(refusal.message, 512)];
    await this.#custody
      .record({ type: 'access.refused', action, rule, reason, by, incident, request, source })
      .catch(() => this.#drops.count('unrecorded refusals'));
    return refusal;
  }

  close(): Promise<void> {
    return this.#drops.close();
  }

  #toRefusal(thrown: unknown): Refusal {
    if (thrown instanceof Refusal) return thrown;
    if (thrown instanceof CustosError && thrown.code === 'EVIDENCE_DAMAGED')
      return new Refusal(409, 'damaged', thrown.message);
    if (thrown instanceof CustosError && thrown.code === 'LOG_UNWRITABLE')
      return new Refusal(503, 'log-unwritable', `What cannot be recorded is not done. ${thrown.message}`);
    if (thrown instanceof CustosError && thrown.code === 'USAGE') return new Refusal(400, 'malformed', thrown.message);
    if (thrown instanceof CustosError && (thrown.code === 'LOG_DAMAGED' || thrown.code === 'NO_PROOF'))
      return new Refusal(409, 'damaged', thrown.message);
    const { statusCode = 500 } = thrown as { statusCode?: number };
    if (statusCode < 500) return new Refusal(statusCode, 'malformed', messageOf(thrown));
    this.#custody.logger.error({ err: thrown }, 'a call failed');
    return new Refusal(500, 'failed', "The console failed. Its operator will find why in the console's messages.");
  }
}
