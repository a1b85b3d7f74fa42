import { basename, dirname } from 'node:path';
import { AccessPolicy } from '../../console/access/policy.js';
import { now } from '../../core/clock.js';
import { loadConfig } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { sha256 } from '../../core/ids.js';
import { loadEngine } from '../../engines/load.js';
import { partsOf } from '../../engines/signing/parts.js';
import { signersOf, sign as signParts, trustedSigners } from '../../engines/signing/signature.js';
import { readSigner } from '../../recorder/keys.js';
import { type Common, report } from '../output.js';

export async function sign(options: Common & { key: string; newVersion?: boolean }): Promise<undefined> {
  const config = loadConfig(options.config);
  const { signing } = config;
  if (!signing)
    throw config.errorAt(
      ['signing'],
      'this is missing. Make a key with "custos keys signer NAME", and add "signing: { signers: [NAME.vkey] }".',
    );
  if (!options.key.endsWith('.key'))
    throw new CustosError('USAGE', '--key must be the NAME.key file that "custos keys signer NAME" wrote.');
  const [signer, trusted] = [readSigner(dirname(options.key), basename(options.key, '.key')), trustedSigners(signing)];
  // Loaded as the processes load them, so that nobody signs what could not run.
  const engine = config.policy && (await loadEngine(config.policy));
  await engine?.close();
  const access = config.console && new AccessPolicy(config.console);
  const parts = new Map([
    ...partsOf(config, 'gateway', engine?.version.hash),
    ...partsOf(config, 'worker'),
    ...partsOf(config, 'console', access?.version?.hash),
  ]);
  const signature = await signParts(signing.signature, parts, signer, now(), options.newVersion);
  const { version, text, listing } = signature;
  const [signers, { required, signature: file }] = [signersOf(signature, trusted).map(({ name }) => name), signing];
  const counts = trusted.some(({ key }) => key.equals(signer.verifier.key));
  await report(options, { file, version, signed: sha256(text), signers, required }, () =>
    [
      `${listing}\nVersion ${version} in ${file} has ${signers.length} of the ${required} signatures that it needs.`,
      ...(counts ? [] : [`${signer.verifier.name} is not in signing.signers, and counts only as an earlier signer.`]),
    ].join('\n'),
  );
}
