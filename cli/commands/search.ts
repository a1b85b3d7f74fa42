import { isMemory } from '../../console/evidence/kinds.js';
import type { Matches } from '../../console/evidence/search.js';
import { counted } from '../../core/words.js';
import { artifactsOf, pathOf } from '../artifacts.js';
import { connect, Refused } from '../client.js';
import { type Common, columns, report, say } from '../output.js';
import { Progress } from '../progress.js';

const WIDTHS = [16, 12, 16, 7];
const TICK_MS = 200;

/** Like grep, it exits 1 if it finds nothing. */
export async function run(incident: string, text: string, options: Common & { artifact?: string[] }): Promise<boolean> {
  const [client, progress] = [connect(options), new Progress()];
  const names = options.artifact ?? (await artifactsOf(client, incident)).map(({ name }) => name).filter(isMemory);
  if (names.length === 0)
    throw new Refused(
      'unknown',
      'This incident has no memory image. Name another artifact with --artifact: "custos evidence list" lists them.',
    );
  let found = 0;
  for (const [done, artifact] of names.entries()) {
    const began = Date.now();
    const timer = setInterval(
      () =>
        progress.show(
          `Searching ${artifact} (${done + 1} of ${names.length}), seconds`,
          Math.round((Date.now() - began) / 1000),
        ),
      TICK_MS,
    );
    const { matches, more } = await client
      .json<Matches>(`${pathOf(incident)}/artifacts/${encodeURIComponent(artifact)}/search`, { text })
      .finally(() => {
        clearInterval(timer);
        progress.clear();
      });
    for (const match of matches) {
      if (found++ === 0 && !options.json) say(columns(WIDTHS, ['ARTIFACT', 'OFFSET', 'ADDRESS', 'AS', 'CONTEXT']));
      const { offset, address, encoding, before, after } = match;
      await report(options, { incident, artifact, ...match }, () =>
        columns(WIDTHS, [artifact, String(offset), address, encoding, `${before}«${match.text}»${after}`]),
      );
    }
    if (more) process.stderr.write(`${artifact} has more than these ${matches.length} matches. Give a longer text.\n`);
  }
  if (found === 0 && !options.json)
    say(`No match in ${counted(names.length, 'artifact')}, as UTF-8, UTF-16 or Latin-1. Case counts.`);
  return found > 0;
}
