import { readMapping } from '../../console/cases/imports/mapping.js';
import { importWithOwnLog } from '../../console/cases/imports/own-log.js';
import { loadPlaces } from '../../core/config/load.js';
import { counted, printable } from '../../core/words.js';
import type { ImportFormat } from '../../recorder/entries/importer.js';
import { type Common, report } from '../output.js';
import { Progress } from '../progress.js';

export async function run(
  file: string,
  options: Common & { format?: ImportFormat; mapping?: string; name?: string },
): Promise<undefined> {
  const { format, name } = options;
  const places = loadPlaces(options.config);
  const mapping = options.mapping === undefined ? undefined : readMapping(options.mapping);
  const progress = new Progress();
  const request = {
    ...places,
    file,
    format,
    mapping,
    name,
    progress: (events: number) => progress.show('Reading events', events),
  };
  const { record, found, absent } = await importWithOwnLog(request).finally(() => progress.clear());
  await report(options, { ...record, found, absent }, () =>
    [
      `Imported ${counted(record.events, 'event')} of ${printable(record.name)}, from ${record.first.slice(0, 19)}Z to ${record.last.slice(0, 19)}Z.`,
      `They have: ${found.join(', ')}.`,
      `${record.id} records the file's SHA-256, ${record.sha256}.`,
    ].join('\n'),
  );
  if (absent.length > 0)
    process.stderr.write(
      `Note: no event has a value for ${absent.join(', ')}. To correct the mapping, import the file again.\n`,
    );
}
