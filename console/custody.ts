import type { ConsoleConfig } from '../core/config/custody.js';
import type { Config } from '../core/config/load.js';
import type { Logger } from '../core/logger.js';
import { takingTurns } from '../core/turns.js';
import type { ConsoleEntry } from '../recorder/entries/console.js';
import type { Signer } from '../recorder/keys.js';
import type { Log } from '../recorder/log.js';
import { Catalog } from '../vault/catalog.js';
import { diskVault } from '../vault/disk.js';
import type { Store } from '../vault/s3/store.js';
import type { Vault } from '../vault/vault.js';
import type { AccessPolicy } from './access/policy.js';
import type { State } from './state.js';
import { Keeper } from './store/keeper.js';

export interface CustodySettings {
  readonly config: Config;
  readonly section: ConsoleConfig;
  readonly log: Log<ConsoleEntry>;
  readonly signer: Signer;
  readonly state: State;
  readonly policy: AccessPolicy;
  /** The vault's private keys, by data class. */
  readonly identities: ReadonlyMap<string, string>;
  readonly store: Store | undefined;
  readonly logger: Logger;
}

/** What the parts of a console share. */
export interface Custody extends CustodySettings {
  readonly catalog: Catalog;
  /** This host's disk. */
  readonly vault: Vault;
  /** Where there is a store. */
  keeper?: Keeper;
  /**
   * Runs a decision and what follows from it, with the catalog up to date and no other decision in
   * between. So an approval is used once, and a legal hold and a deletion cannot pass each other.
   */
  decide<T>(work: () => T | Promise<T>): Promise<T>;
  /** Writes records and applies them to the state. It resolves once they are on the disk and signed: only then may they take effect. */
  record(...entries: ConsoleEntry[]): Promise<void>;
  /** Writes all live state down again. */
  restate(): Promise<void>;
  /** Resolves when no decision or record is under way. */
  idle(): Promise<void>;
}

export function createCustody(settings: CustodySettings): Custody {
  const { config, log, state } = settings;
  const catalog = new Catalog(config.dataDir);
  const [deciding, writing] = [takingTurns(), takingTurns()];
  const write = async (make: () => readonly ConsoleEntry[]): Promise<void> => {
    await writing(async () => {
      const outcomes = await Promise.allSettled(
        make().map((entry) => log.append(entry).then(({ time, seq }) => state.apply(entry, time, seq))),
      );
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    });
    await log.checkpoint();
  };
  const custody: Custody = {
    ...settings,
    catalog,
    vault: diskVault(config.dataDir),
    decide: (work) => deciding(() => catalog.catchUp().then(work)),
    record: (...entries) => write(() => entries),
    restate: () => write(() => state.restate()),
    idle: () => deciding(() => writing(() => {})),
  };
  if (settings.store) custody.keeper = new Keeper(custody, settings.store);
  return custody;
}
