import { existsSync } from 'node:fs';
import { CaseIndex } from '../console/cases/case-index.js';
import { loadPlaces } from '../core/config/load.js';
import { CustosError } from '../core/errors.js';
import { logFolder } from '../recorder/read.js';
import { signedSize } from '../recorder/unsigned.js';
import { type Common, safeLines } from './output.js';
import { Progress } from './progress.js';

/** Runs `use` on the data folder's index, once that is up to date. */
export async function withIndex<T>({ config }: Common, use: (index: CaseIndex) => Promise<T>): Promise<T> {
  const { dataDir } = loadPlaces(config);
  if (!existsSync(dataDir)) throw new CustosError('USAGE', `${dataDir}: there is no log yet. "custos up" begins one.`);
  const index = new CaseIndex(dataDir);
  const progress = new Progress();
  const { temporary } = index.database;
  if (temporary) {
    process.stderr.write(safeLines(`Note: ${temporary}, so a temporary index is built.`));
    // That copy of the logs must not outlive an interruption or a closed pipe.
    process.once('exit', () => index.database.close());
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, () => process.exit(1));
  }
  try {
    await index.update((log, seq) => progress.show(`Indexing ${log}`, seq, () => signedSize(logFolder(dataDir, log))));
    progress.clear();
    return await use(index);
  } finally {
    progress.clear();
    await index.close();
  }
}
