import { statSync } from 'node:fs';
import { type GoodCase, verifyCase } from '../console/cases/bundle/verify.js';
import { counted } from '../core/words.js';
import type { VerifierKey } from '../recorder/verify/note.js';
import { readKeyLine } from '../vault/keys.js';
import { type Common, columns, report } from './output.js';
import { Progress } from './progress.js';

const MAX_LISTED = 20;
const UNTRUSTED =
  "No --key was given, so it was checked with its own keys. Those prove nothing about its origin: anyone can make a case with keys of their own. Get the console's key by another way, and give it with --key.";

function warningsOf({ trusted, unopened }: GoodCase): string[] {
  const closed = `The plain bytes of ${counted(unopened, 'encrypted artifact')} were not compared with their records. Give the recipient's key with --identity.`;
  return [...(trusted ? [] : [UNTRUSTED]), ...(unopened > 0 ? [closed] : [])];
}

export async function reportCase(
  file: string,
  keys: readonly VerifierKey[] | undefined,
  options: Common & { identity?: string },
): Promise<boolean> {
  const identity = options.identity === undefined ? undefined : readKeyLine(options.identity, 'the age key');
  const progress = new Progress();
  let read = 0;
  const onBytes = (count: number): void => {
    read += count;
    progress.show('Checking, bytes', read, () => statSync(file).size);
  };
  const result = await verifyCase(file, { keys, identity, onBytes });
  progress.clear();
  if (!result.ok) {
    const problems = result.problems.slice(0, MAX_LISTED);
    await report(options, { check: 'case', ok: false, file, message: problems[0], problems }, () =>
      problems.map((problem) => columns([], [`${file}: FAILED: ${problem}`])).join('\n'),
    );
    return false;
  }
  const warnings = warningsOf(result);
  const lines = [
    `${file}: OK, incident ${result.incident}, ${counted(result.artifacts, 'artifact')}, ${counted(result.parts, 'part')} as the console signed them`,
    ...result.logs.map(
      ({ log, records, key, trusted }) =>
        `  ${log}: ${counted(records, 'record')} proven under ${trusted ? 'the key that you gave' : `${key}${result.trusted ? ", which has the console's word" : ''}`}`,
    ),
    ...result.notes.map((note) => `Note: ${note}`),
    ...warnings.map((warning) => `Warning: ${warning}`),
  ];
  await report(options, { check: 'case', file, ...result, warnings }, () =>
    lines.map((line) => columns([], [line])).join('\n'),
  );
  return true;
}
