import type { Config } from '../core/config/load.js';
import type { BudgetConfig, WorkerConfig } from '../core/config/worker.js';
import type { Logger } from '../core/logger.js';
import type { Vault } from '../vault/vault.js';
import type { Fleet } from './fleet/fleet.js';
import type { GuardClient } from './guard/client.js';
import type { Ledger } from './incidents/ledger.js';
import type { NoticeBoard } from './incidents/notice-board.js';
import type { Inventory } from './inventory.js';
import type { Flows } from './signals/flows.js';
import type { Uploads } from './uploads.js';

/** What the parts of a worker share. */
export interface Context {
  readonly config: Config;
  readonly settings: WorkerConfig;
  readonly budget: BudgetConfig;
  readonly ledger: Ledger;
  readonly guard: GuardClient;
  readonly inventory: Inventory;
  readonly notices: NoticeBoard;
  readonly flows: Flows;
  readonly vault: Vault;
  /** Where there is a store. */
  readonly uploads: Uploads | undefined;
  readonly recipient: string;
  readonly fleet: Fleet | undefined;
  readonly logger: Logger;
}
