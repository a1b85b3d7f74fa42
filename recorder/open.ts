import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { CustosError, messageOf } from '../core/errors.js';
import { type Lock, lockHolder, tryLock } from '../core/lock.js';
import { VERSION } from '../core/version.js';
import { createSigner, hasSigner, readSigner, type Signer } from './keys.js';
import { Log, type LogSettings } from './log.js';
import { logFolder } from './read.js';
import { logExists, recover } from './recover.js';
import { finishRotation } from './rotate-key.js';
import { startUpkeep } from './upkeep.js';

const RETRY_MS = 250;

export interface OpenOptions extends Omit<LogSettings, 'folder'> {
  readonly dataDir: string;
  readonly keysDir: string;
}

/** A log's lock and its signing key: all that may need root. */
export interface Claim extends LogSettings, OpenOptions {
  readonly lock: Lock;
  readonly signer: Signer;
}

/** Becomes a log's only writer. A new log gets a key if it has none. */
export async function claimLog(settings: OpenOptions): Promise<Claim> {
  const { dataDir, keysDir, writer } = settings;
  const folder = logFolder(dataDir, writer);
  const wasAbsent = !existsSync(folder);
  const lock = lockLog(folder);
  const isFresh = wasAbsent && !logExists(folder);
  try {
    await finishRotation({ folder, keysDir, writer });
    const isNew = !logExists(folder) && !hasSigner(keysDir, writer);
    return {
      ...settings,
      folder,
      lock,
      signer: isNew ? await createSigner(keysDir, writer) : readSigner(keysDir, writer),
    };
  } catch (error) {
    // `verify` would take a folder with nothing but the lock for a log that has been emptied.
    if (isFresh) rmSync(folder, { recursive: true, force: true });
    lock.release();
    throw error;
  }
}

/** Continues the chain of a claimed log, and records the start. */
export async function resumeLog<Entry extends { readonly type: string }>(claim: Claim): Promise<Log<Entry>> {
  try {
    const recovered = await recover(claim.folder, claim.signer);
    const log = new Log<Entry>(claim, claim.signer, claim.lock, recovered);
    const unsigned = recovered.chain.size - recovered.signed;
    if (unsigned > 0)
      claim.logger.warn(`the last run did not stop cleanly: ${unsigned} records beyond its checkpoint are adopted`);
    const start = {
      type: 'start',
      version: VERSION,
      ...(unsigned > 0 && { unsigned }),
      ...(recovered.torn.length > 0 && { torn: recovered.torn }),
    } as const;
    const keepTrying = (): void => void setTimeout(() => log.append(start).catch(keepTrying), RETRY_MS).unref();
    await log.append(start).catch((error: unknown) => (claim.startsWhenFull ? keepTrying() : Promise.reject(error)));
    log.beforeClose = startUpkeep(log as Log<never>, claim);
    return log;
  } catch (error) {
    claim.lock.release();
    throw error instanceof CustosError ? error : cannotOpen(claim.folder, error);
  }
}

export async function openLog<Entry extends { readonly type: string }>(options: OpenOptions): Promise<Log<Entry>> {
  return resumeLog(await claimLog(options));
}

function lockLog(folder: string): Lock {
  const path = join(folder, 'lock');
  let lock: Lock | undefined;
  try {
    mkdirSync(join(folder, '..'), { recursive: true });
    mkdirSync(folder, { recursive: true, mode: 0o750 });
    lock = tryLock(path);
  } catch (error) {
    throw cannotOpen(folder, error);
  }
  if (lock) return lock;
  throw new CustosError(
    'LOG_LOCKED',
    `${folder}: ${lockHolder(path)} is already writing this log, and a log has one writer. Stop it, or use another dataDir.`,
  );
}

function cannotOpen(folder: string, cause: unknown): CustosError {
  const cure = 'Set dataDir to a folder that has room and that this user may reach and write.';
  return new CustosError('LOG_UNWRITABLE', `${folder}: cannot open the log: ${messageOf(cause)}. ${cure}`, cause);
}
