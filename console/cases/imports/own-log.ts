import { createLogger } from '../../../core/logger.js';
import type { ImporterEntry } from '../../../recorder/entries/importer.js';
import { openLog } from '../../../recorder/open.js';
import { type Imported, type ImportRequest, importFile } from './store.js';

export const IMPORTER = 'importer';
const SEGMENT_BYTES = 64 * 1024 * 1024;

/** An import by someone who has no log open. It is recorded in the importer's, which is begun only for a good file. */
export function importWithOwnLog({
  keysDir,
  ...request
}: Omit<ImportRequest, 'record'> & { readonly keysDir: string }): Promise<Imported> {
  return importFile({
    ...request,
    async record(entry) {
      const settings = {
        durability: 'synced',
        segmentBytes: SEGMENT_BYTES,
        logger: createLogger(IMPORTER, 'warn'),
      } as const;
      const log = await openLog<ImporterEntry>({ dataDir: request.dataDir, keysDir, writer: IMPORTER, ...settings });
      return log.append(entry).finally(() => log.close());
    },
  });
}
