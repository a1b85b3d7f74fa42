import { runDemo } from '../../rehearsal/demo.js';
import { type Common, report } from '../output.js';

export function run(options: Common & { keep?: boolean }): Promise<boolean> {
  return runDemo(options.keep ?? false, (step, text, facts) =>
    report(options, { step, text: text.trim(), ...facts }, () => text),
  );
}
