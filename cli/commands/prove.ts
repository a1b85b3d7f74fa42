import { readFirstKeys } from '../../console/fleet/enrolment.js';
import { loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { formatProof, proveRecords } from '../../recorder/prove.js';
import { listWriters, logFolder } from '../../recorder/read.js';
import { type Common, report } from '../output.js';

export async function run(id: string, options: Common & { withRecord?: boolean }): Promise<undefined> {
  const { dataDir, keysDir } = loadPlaces(options.config);
  const [, writer = '', seq] = /^(.+)-(\d{1,15})$/.exec(id) ?? [];
  if (!listWriters(dataDir).includes(writer))
    throw new CustosError(
      'USAGE',
      `"${id}" is not a record of ${dataDir}. Give an id as "custos log" shows it, such as gateway-12.`,
    );
  for await (const made of proveRecords(
    logFolder(dataDir, writer),
    await readFirstKeys({ dataDir, keysDir }, [writer]),
    [Number(seq)],
  )) {
    const proof = formatProof(made, options.withRecord);
    await report(options, { id, record: made.line, proof }, () => proof.trimEnd());
  }
}
