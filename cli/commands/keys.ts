import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { keyedClasses } from '../../core/config/classes.js';
import { loadPart, type Places } from '../../core/config/load.js';
import { custodySchema } from '../../core/config/schema.js';
import { name as nameSchema } from '../../core/config/values.js';
import { CustosError, codeOf } from '../../core/errors.js';
import { operatorName } from '../../core/users.js';
import { borrowLog } from '../../recorder/borrow.js';
import { createSigner, hasSigner } from '../../recorder/keys.js';
import { CONSOLE, removeOrders } from '../../recorder/orders.js';
import { listWriters } from '../../recorder/read.js';
import { rotateKey } from '../../recorder/rotate-key.js';
import { formatVerifierKey, type VerifierKey } from '../../recorder/verify/note.js';
import { createVaultKeys, hasVaultKey, keyFiles } from '../../vault/keys.js';
import { type Common, report, say } from '../output.js';

export async function create(options: Common): Promise<undefined> {
  const config = loadPart(options.config, custodySchema);
  const lacking = [undefined, ...keyedClasses(config)].filter((each) => !hasVaultKey(config.keysDir, each));
  if (lacking.length === 0 && !options.json) say('Every data class has its key.');
  for (const dataClass of lacking) {
    await createVaultKeys(config.keysDir, dataClass);
    const files = keyFiles(config.keysDir, dataClass);
    await report(
      options,
      { class: dataClass ?? 'default', ...files },
      () =>
        `Wrote ${files.identity}, for the console alone: back it up. Gateways and workers need only ${files.recipient}.`,
    );
  }
}

/** Borrowing any other name's log would leave a folder that no longer lets the data folder verify. */
function isWriter({ dataDir, keysDir }: Places, name: string): boolean {
  return (
    nameSchema.safeParse(name).success &&
    ['key', 'vkey'].every((ending) => existsSync(join(keysDir, `${name}.${ending}`))) &&
    (/^(gateway|worker|console)(-|$)/.test(name) || listWriters(dataDir).includes(name))
  );
}

export async function rotate(writer: string, options: Common): Promise<undefined> {
  const config = loadPart(options.config, custodySchema);
  if (!isWriter(config, writer))
    throw new CustosError(
      'USAGE',
      `${config.keysDir} has no key of "${writer}" that signs a log. Name a writer, such as gateway, worker or console. Vault keys and signers' keys are not rotated.`,
    );
  const keys = await borrowLog<never, VerifierKey[]>(config, writer, async (log, claim) => [
    claim.signer.verifier,
    await rotateKey(claim, log, claim.signer, operatorName()),
  ]).catch((error: unknown) => {
    throw codeOf(error) === 'LOG_LOCKED'
      ? new CustosError('LOG_LOCKED', `The ${writer} is running. Stop it, rotate its key, then start it.`)
      : error;
  });
  if (writer === CONSOLE) removeOrders(config.dataDir);
  const [retired, key] = keys.map(formatVerifierKey);
  await report(
    options,
    { writer, key, retired },
    () =>
      `The ${writer}'s key is now\n  ${key}\nReplace the copies that you keep elsewhere. Its old records still verify.\nKeep the retired key, which earlier cases and proofs need:\n  ${retired}`,
  );
}

export async function signer(name: string, options: Common & { out: string }): Promise<undefined> {
  if (!nameSchema.safeParse(name).success)
    throw new CustosError('USAGE', 'Give a name of up to 63 letters, digits, ".", "_" and "-".');
  const file = join(options.out, `${name}.key`);
  if (hasSigner(options.out, name))
    throw new CustosError('USAGE', `${file} or its .vkey already exists, and nothing was written.`);
  const key = formatVerifierKey((await createSigner(options.out, name, name)).verifier);
  await report(
    options,
    { file, key },
    () => `Wrote ${file}. Keep it to yourself, and have this added to signing.signers:\n  ${key}`,
  );
}
