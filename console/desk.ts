import { within } from '../core/clock.js';
import type { TokenVerifier } from '../core/tokens/tokens.js';
import { Refusal } from './access/refusal.js';
import { SignIn } from './access/sign-in.js';
import { CaseIndex } from './cases/case-index.js';
import { Forwarder } from './cases/siem/forwarder.js';
import type { Custody } from './custody.js';
import { Integrity } from './integrity.js';
import type { Cosigner } from './witness/cosigners.js';

/** An answer waits this long for the index to catch up, and is then given from what it has. */
export const INDEX_WAIT_MS = 2000;

/** What the console has for investigation, beside custody. */
export class Desk {
  readonly index: CaseIndex;
  readonly integrity: Integrity;
  readonly signIn: SignIn;
  readonly forwarder: Forwarder | undefined;
  readonly #custody: Custody;
  #closed = false;

  constructor(custody: Custody, issuers: TokenVerifier, cosigners: readonly Cosigner[]) {
    const {
      config: { dataDir },
      section,
      logger,
    } = custody;
    this.#custody = custody;
    this.index = new CaseIndex(dataDir);
    this.integrity = new Integrity(custody, cosigners);
    this.signIn = new SignIn(custody, issuers);
    this.forwarder = section.forward && new Forwarder({ config: section.forward, dataDir, logger });
  }

  start(): void {
    const { logger } = this.#custody;
    if (this.index.database.temporary)
      logger.warn('dataDir/index cannot be written, so the index is built anew at each start');
    this.index.follow((error) => logger.error({ err: error }, 'the index is behind'));
    this.forwarder?.start();
  }

  /** Brings the index up to date. Gives what a reader must know if that takes long. */
  async catchUp(): Promise<string[]> {
    const done = await within(
      INDEX_WAIT_MS,
      this.index.update().then(
        () => true,
        () => false,
      ),
    );
    if (this.#closed) throw new Refusal(503, 'stopping', 'The console is stopping.');
    return done ? [] : ['The index has not read all of the logs yet, so the latest records may be missing.'];
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([this.forwarder?.close(), this.index.close(), this.integrity.close()]);
  }
}
