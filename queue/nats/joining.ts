// What a gateway or a worker needs before it joins a fleet.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Config } from '../../core/config/load.js';
import type { NatsConfig } from '../../core/config/nats.js';
import type { Role } from '../../core/config/writers.js';
import { writeDurably } from '../../core/durable.js';
import { CustosError } from '../../core/errors.js';
import { readUserText } from '../../core/text.js';
import { type Credential, readCredential } from '../../recorder/enrolment.js';

/** Each file, what the credential has for it, and the part of that by which it is known. A console's key may be rotated. */
function publicKeysOf(keysDir: string, { vault, console }: Credential): [path: string, line: string, mark: string][] {
  return [
    [join(keysDir, 'vault.pub'), vault, vault],
    [join(keysDir, 'console.vkey'), console, `${console.split('+')[0]}+`],
  ];
}

/** Reads the credential, and writes nothing. It refuses whatever would seal evidence to a key that the console lacks. */
export function checkCredential(config: Config, { enrolment }: NatsConfig, role: Role): Credential | undefined {
  const { keysDir } = config;
  if (enrolment === undefined) {
    if (config.console || (config.gateway && config.worker) || existsSync(join(keysDir, 'vault.pub'))) return undefined;
    throw config.errorAt(
      ['queue', 'nats'],
      `this ${role} has no key to seal evidence to. Put what "custos enrol ${role}" prints in a file, and name that as "enrolment". Or copy the console's vault.pub to ${keysDir}.`,
    );
  }
  const credential = readCredential(enrolment, role);
  const foreign = publicKeysOf(keysDir, credential).flatMap(([path, , mark]) =>
    existsSync(path) && !readUserText(path, 'the public key').includes(mark) ? path : [],
  );
  if (foreign.length === 0) return credential;
  throw new CustosError(
    'KEY_INVALID',
    `${foreign.join(' and ')}: this is not a key of the console that issued ${enrolment}. Move it away, and the right one is taken from the credential. Keep any vault.key beside it, for what was sealed before.`,
  );
}

/** Gives a new replica the console's public keys. */
export async function takeKeys(keysDir: string, credential: Credential): Promise<void> {
  for (const [path, line] of publicKeysOf(keysDir, credential))
    if (!existsSync(path)) await writeDurably(path, `${line}\n`, 0o644);
}
