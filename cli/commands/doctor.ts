import { existsSync } from 'node:fs';
import { loadConfig } from '../../core/config/load.js';
import { examine } from '../../rehearsal/doctor.js';
import { type Common, columns, report } from '../output.js';

export async function run(options: Common): Promise<boolean> {
  const config =
    existsSync(options.config) || options.config !== 'custos.yaml' ? loadConfig(options.config) : undefined;
  let ok = true;
  for await (const finding of examine(config)) {
    const { status, check, detail, cure } = finding;
    ok &&= status !== 'fail';
    const row = (cells: string[]): string => columns([4, 16], cells);
    await report(options, finding, () =>
      [row([status, check, detail]), ...(cure ? [row(['', '', cure])] : [])].join('\n'),
    );
  }
  return ok;
}
