import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { EngineName } from '../../core/config/policy.js';
import { parseHttpUrl } from '../../core/config/values.js';
import { CustosError } from '../../core/errors.js';
import { findProgram, shellWord } from '../../core/programs.js';
import { createSigner, hasSigner } from '../../recorder/keys.js';
import { createVaultKeys, hasVaultKey, IDENTITY_FILE } from '../../vault/keys.js';
import { type Common, report } from '../output.js';
import { starterFiles } from '../starter.js';

export async function run(dir: string, options: Common & { engine: EngineName; upstream: string }): Promise<undefined> {
  const upstream = parseHttpUrl(options.upstream);
  if (upstream?.pathname !== '/' || upstream.search) {
    throw new CustosError(
      'USAGE',
      '--upstream must be an http or https URL without a path, as in http://127.0.0.1:3000.',
    );
  }
  const files = starterFiles(options.engine, upstream);
  const taken = Object.keys(files).find((name) => existsSync(join(dir, name)));
  if (taken)
    throw new CustosError(
      'USAGE',
      `${join(dir, taken)} already exists, and nothing was written. Choose another folder.`,
    );

  const keysDir = join(dir, 'keys');
  mkdirSync(keysDir, { recursive: true });
  for (const [name, content] of Object.entries(files)) writeFileSync(join(dir, name), content, { flag: 'wx' });
  for (const folder of [keysDir, join(dir, 'data')]) {
    mkdirSync(folder, { recursive: true });
    if (!existsSync(join(folder, '.gitignore'))) writeFileSync(join(folder, '.gitignore'), '*\n');
  }
  for (const writer of ['gateway', 'worker', 'console'])
    if (!hasSigner(keysDir, writer)) await createSigner(keysDir, writer);
  if (!hasVaultKey(keysDir)) await createVaultKeys(keysDir);

  const config = join(dir, 'custos.yaml');
  await report(options, { config, files: Object.keys(files), keysDir }, () =>
    [
      `Wrote ${Object.keys(files).join(', ')} and keys/ in ${dir}.`,
      `${join(keysDir, IDENTITY_FILE)} opens all evidence, and only the console needs it: back it up, and keep it off production hosts.`,
      ...(options.engine === 'opa' && !findProgram('opa')
        ? ['Install "opa", which compiles the Rego policy when the gateway starts.']
        : []),
      `\nWith your service on ${upstream.origin}, run:\n  custos up -c ${shellWord(config)}`,
    ].join('\n'),
  );
}
