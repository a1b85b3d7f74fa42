import { existsSync, readdirSync, rmdirSync, statSync, unlinkSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { formatTime, monotonic, now, within } from '../core/clock.js';
import { classNamed } from '../core/config/classes.js';
import type { Config } from '../core/config/load.js';
import { CustosError, codeOf, messageOf, unlessMissing } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { type Artifact, Catalog, type Holding, keptArtifacts } from '../vault/catalog.js';
import { masterPath, vaultFolder } from '../vault/disk.js';
import { objectPath, placeOf } from '../vault/masters.js';
import { type Backlog, backlogOf } from '../vault/s3/backlog.js';
import type { Store } from '../vault/s3/store.js';
import { type Bytes, type Digest, measure } from '../vault/seal.js';
import type { Vault } from '../vault/vault.js';
import type { Ledger } from './incidents/ledger.js';

/** As many again are kept free for frozen workloads, which must not wait behind a backlog. */
export const MAX_UPLOADS = 4;
const FIRST_RETRY_MS = 250;
const MAX_RETRY_MS = 10_000;
/** For a master that is at fault itself. */
const SET_ASIDE_MS = 10 * 60_000;
const READ_BYTES = 256 * 1024;

interface Waiting extends Pick<Artifact, 'name' | 'stored' | 'class' | 'sealedAt'> {
  readonly incident: string;
  readonly tier: Holding['tier'];
  /** The store has it, and only the local copy is left to go. */
  placed: boolean;
  notBefore: number;
  readonly onPlaced: (() => void)[];
}

export interface UploadSettings {
  readonly config: Config;
  readonly ledger: Ledger;
  readonly store: Store;
  readonly disk: Vault;
  readonly logger: Logger;
}

async function* checked(file: FileHandle, expected: Digest): Bytes {
  const { bytes, digest } = measure(file.createReadStream({ autoClose: false, highWaterMark: READ_BYTES }));
  yield* bytes;
  if (digest().sha256 !== expected.sha256)
    throw new CustosError('EVIDENCE_DAMAGED', 'it is not the master that was sealed');
}

/**
 * Moves masters from the disk to the store: upload, record, flush, and only then remove. The files and
 * the log are all its state, so a crash at any step costs at most a second version of the same bytes.
 */
export class Uploads {
  /** The disk's vault. Sealing goes through this, so that nothing is removed from under it. */
  readonly vault: Vault;
  readonly #settings: UploadSettings;
  /** By file. */
  readonly #waiting = new Map<string, Waiting>();
  readonly #sending = new Map<string, Promise<void>>();
  readonly #sealing = new Set<{ readonly path: string }>();
  /** Those that a frozen workload waits for. */
  readonly #urgent = new Set<Waiting>();
  #found: Promise<void> | undefined;
  #pause = { ms: 0, until: 0 };
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(settings: UploadSettings) {
    const { config, ledger, disk } = settings;
    this.#settings = settings;
    this.vault = {
      ...disk,
      put: (incident, artifact, sealed) => {
        const mark = { path: masterPath(config.dataDir, incident, artifact) };
        this.#sealing.add(mark);
        return disk.put(incident, artifact, sealed).finally(() => this.#sealing.delete(mark));
      },
    };
    ledger.listen((entry) => {
      if (entry.type !== 'artifact.sealed') return;
      const { incident, artifact: name, stored } = entry;
      const tier = ledger.open.get(incident)?.opened.tier;
      this.#add({ incident, name, stored, class: entry.class, sealedAt: now(), tier, placed: false });
    });
  }

  /** Call once the ledger has been replayed. */
  start(): void {
    this.#found = this.#findLeft().catch((error: unknown) =>
      this.#settings.logger.error(`earlier masters stay on the disk until the next start: ${messageOf(error)}`),
    );
  }

  backlog(): Backlog {
    return backlogOf([...this.#waiting.values()].flatMap(({ placed, sealedAt }) => (placed ? [] : sealedAt)));
  }

  /** Resolves once the store has all that an incident has sealed so far, or else when `signal` aborts. */
  async acknowledged(incident: string, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return;
    const own = [...this.#waiting.values()].filter((each) => each.incident === incident && !each.placed);
    const placed = own.map((each) => new Promise<void>((resolve) => each.onPlaced.push(resolve)));
    for (const each of own) this.#urgent.add(each);
    this.#next();
    await Promise.race([Promise.all(placed), new Promise((resolve) => signal.addEventListener('abort', resolve))]);
    for (const each of own) this.#urgent.delete(each);
  }

  /** Goes on for up to `ms` while the store takes what it is given. The rest is left for the next start. */
  async close(ms: number): Promise<void> {
    const drain = async (): Promise<void> => {
      await this.#found;
      for (this.#next(); this.#sending.size > 0; ) await Promise.all(this.#sending.values());
    };
    await within(ms, drain());
    this.#closed = true;
    clearTimeout(this.#timer);
    this.#settings.store.close();
    await Promise.all(this.#sending.values());
    const { objects } = this.backlog();
    if (objects > 0) this.#settings.logger.warn({ objects }, "masters wait on the disk for the worker's next start");
  }

  /** What an outage or a crash has left, and all that was sealed before there was a store. */
  async #findLeft(): Promise<void> {
    const { dataDir } = this.#settings.config;
    if (!unlessMissing(() => readdirSync(vaultFolder(dataDir)))?.length) return;
    const catalog = new Catalog(dataDir);
    await catalog.catchUp();
    for (const holding of catalog.incidents.values()) {
      for (const artifact of keptArtifacts(holding)) {
        const path = masterPath(dataDir, holding.id, artifact.name);
        if (this.#waiting.has(path) || !existsSync(path)) continue;
        this.#add({ ...artifact, incident: holding.id, tier: holding.tier, placed: !!placeOf(holding, artifact) });
      }
    }
    if (catalog.unreadable) throw new Error(catalog.unreadable);
  }

  #add(master: Omit<Waiting, 'notBefore' | 'onPlaced'>): void {
    const path = masterPath(this.#settings.config.dataDir, master.incident, master.name);
    this.#waiting.set(path, { ...master, notBefore: 0, onPlaced: [] });
    this.#wake(0);
  }

  #wake(ms: number): void {
    clearTimeout(this.#timer);
    if (!this.#closed) this.#timer = setTimeout(() => this.#next(), ms).unref();
  }

  #next(): void {
    if (this.#closed) return;
    for (const master of this.#urgent) if (!master.placed && this.#sending.size < 2 * MAX_UPLOADS) this.#begin(master);
    // While the store fails, one upload at a time finds out whether it is back.
    const room = monotonic() < this.#pause.until ? 0 : this.#pause.ms > 0 ? 1 : MAX_UPLOADS;
    for (const master of this.#waiting.values()) {
      if (this.#sending.size >= room) break;
      this.#begin(master);
    }
    if (this.#waiting.size > 0) this.#wake(FIRST_RETRY_MS);
  }

  #begin(master: Waiting): void {
    const path = masterPath(this.#settings.config.dataDir, master.incident, master.name);
    if (this.#sending.has(path) || monotonic() < master.notBefore) return;
    const sending = this.#move(master, path)
      .then(
        () => void (this.#waiting.get(path) === master && this.#waiting.delete(path)),
        (error: unknown) => this.#failed(master, path, error),
      )
      .then(() => {
        this.#sending.delete(path);
        this.#next();
      });
    this.#sending.set(path, sending);
  }

  #failed(master: Waiting, path: string, error: unknown): void {
    const { logger } = this.#settings;
    // It has been sealed again since.
    if (this.#waiting.get(path) !== master) return;
    // It goes to the back, so that one master that the store will not take holds up no other.
    this.#waiting.delete(path);
    this.#waiting.set(path, master);
    const code = codeOf(error);
    master.notBefore =
      monotonic() +
      (code === 'STORE_FAILED' ? FIRST_RETRY_MS : code === 'EVIDENCE_DAMAGED' ? SET_ASIDE_MS : MAX_RETRY_MS);
    if (code === 'ENOENT') {
      // A console on this host may have deleted it. If not, `verify` will miss it.
      this.#waiting.delete(path);
      if (!master.placed) logger.warn(`${path} was removed before it reached the store`);
    } else if (code !== 'STORE_FAILED') logger.error(`${path} stays on the disk: ${messageOf(error)}`);
    else if (monotonic() >= this.#pause.until && !this.#closed) {
      if (this.#pause.ms === 0) logger.error(`masters wait on the disk: ${messageOf(error)}`);
      const ms = Math.min(MAX_RETRY_MS, this.#pause.ms * 2 || FIRST_RETRY_MS);
      this.#pause = { ms, until: monotonic() + ms };
    }
  }

  async #move(master: Waiting, path: string): Promise<void> {
    const file = await open(path);
    try {
      if (!master.placed) await this.#upload(master, file);
      if (!(await this.#settings.ledger.flush())) throw new Error('the log cannot be written');
      this.#drop(path, (await file.stat()).ino);
    } finally {
      await file.close();
    }
  }

  async #upload(master: Waiting, file: FileHandle): Promise<void> {
    const { store, ledger, logger } = this.#settings;
    const { incident, name: artifact, stored } = master;
    const { version, until } = await store.put({
      path: objectPath(incident, artifact),
      bytes: checked(file, stored),
      size: stored.size,
      until: master.sealedAt + this.#keptFor(master),
    });
    if (this.#pause.ms > 0) logger.info('the store takes masters again');
    this.#pause = { ms: 0, until: 0 };
    await ledger.record({
      type: 'artifact.stored',
      ...{ incident, artifact, stored, store: store.url, version },
      lockedUntil: until ? formatTime(until) : undefined,
    });
    master.placed = true;
    for (const resolve of master.onPlaced) resolve();
  }

  /** Where the tier is not known here, the shorter: the console can lengthen a lock, and nobody can shorten one. */
  #keptFor({ tier, class: dataClass }: Waiting): number {
    const { config } = this.#settings;
    const tiers = tier ? [tier] : (['targeted', 'full'] as const);
    return Math.min(...tiers.map((each) => classNamed(config, dataClass)?.retention[each] ?? config.retention[each]));
  }

  /** Nothing waits in here, so no sealing can begin between a look and a removal. The file is open, so it is quick. */
  #drop(path: string, inode: number): void {
    const sealing = [...this.#sealing].map((each) => each.path);
    if (!sealing.includes(path) && statSync(path, { throwIfNoEntry: false })?.ino === inode) unlinkSync(path);
    const folder = dirname(path);
    if (!sealing.some((each) => dirname(each) === folder))
      unlessMissing(() => readdirSync(folder).length === 0 && rmdirSync(folder));
  }
}
