import type { Config } from '../core/config/load.js';
import type { BudgetConfig } from '../core/config/worker.js';
import type { Logger } from '../core/logger.js';
import type { Vault } from '../vault/vault.js';
import type { GuardClient } from './guard/client.js';
import type { Ledger } from './incidents/ledger.js';

/** What the parts of a worker share. */
export interface Context {
  readonly config: Config;
  readonly budget: BudgetConfig;
  readonly ledger: Ledger;
  readonly guard: GuardClient;
  readonly vault: Vault;
  readonly recipient: string;
  readonly logger: Logger;
}
