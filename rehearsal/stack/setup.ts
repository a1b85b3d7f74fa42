// The first service of docker-compose.yml. It makes what is missing, and replaces nothing.
import { chmodSync, chownSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { exportJWK, generateKeyPair } from 'jose';
import { writeDurably } from '../../core/durable.js';
import { LANES } from '../../queue/spool-files.js';
import { createSigner, hasSigner } from '../../recorder/keys.js';
import { createVaultKeys, hasVaultKey } from '../../vault/keys.js';

const [DATA, KEYS] = ['/var/lib/custos', '/keys'];
/** As docker-compose.yml has them. */
const USERS = { worker: 0, gateway: 10_001, console: 10_002, issuer: 10_003 } as const;
type Service = keyof typeof USERS;

/** The data folder itself stays root's, so each of the others can write only where this says. */
const FOLDERS: [path: string, owner: Service, mode: number][] = [
  ['logs', 'worker', 0o755],
  ['logs/gateway', 'gateway', 0o750],
  ['logs/console', 'console', 0o750],
  ['policies', 'gateway', 0o750],
  ['spool', 'worker', 0o755],
  ...LANES.map((lane): [string, Service, number] => [`spool/${lane}`, 'gateway', 0o700]),
  ['vault', 'worker', 0o770],
  ['console', 'console', 0o755],
  ['index', 'console', 0o700],
];

/** Each public key, with its owner and those who need a copy. */
const PUBLIC_KEYS: [name: string, owner: Service, readers: Service[]][] = [
  ['gateway.vkey', 'gateway', ['console']],
  ['worker.vkey', 'worker', ['console']],
  ['console.vkey', 'console', ['gateway', 'worker']],
  ['vault.pub', 'console', ['gateway', 'worker']],
  ['issuer.jwks', 'issuer', ['gateway', 'console']],
];

const keysOf = (service: Service, name = ''): string => join(KEYS, service, name);
const give = (path: string, owner: Service): void => chownSync(path, USERS[owner], USERS[owner]);

async function createIssuerKeys(): Promise<void> {
  const { privateKey, publicKey } = await generateKeyPair('ES256', { extractable: true });
  await writeDurably(keysOf('issuer', 'issuer.key'), JSON.stringify(await exportJWK(privateKey)), 0o600);
  await writeDurably(keysOf('issuer', 'issuer.jwks'), JSON.stringify({ keys: [await exportJWK(publicKey)] }), 0o644);
}

for (const [name, owner, mode] of FOLDERS) {
  const path = join(DATA, name);
  if (mkdirSync(path, { recursive: true })) chmodSync(path, mode);
  give(path, owner);
}

// Where one volume has been lost, new keys would neither continue the logs nor open the evidence.
for (const [name, owner, readers] of PUBLIC_KEYS) {
  if (existsSync(keysOf(owner, name)) || !readers.some((reader) => existsSync(keysOf(reader, name)))) continue;
  console.error(
    `The volume ${owner}-keys has lost ${name}. Restore it, or begin anew with "docker compose down --volumes".`,
  );
  process.exit(2);
}

for (const writer of ['gateway', 'worker', 'console'] as const)
  if (!hasSigner(keysOf(writer), writer)) await createSigner(keysOf(writer), writer);
if (!hasVaultKey(keysOf('console'))) await createVaultKeys(keysOf('console'));
if (!existsSync(keysOf('issuer', 'issuer.jwks'))) await createIssuerKeys();
for (const service of Object.keys(USERS) as Service[]) give(keysOf(service, `${service}.key`), service);
give(keysOf('console', 'vault.key'), 'console');

for (const [name, owner, readers] of PUBLIC_KEYS) {
  for (const reader of readers)
    if (!existsSync(keysOf(reader, name)))
      await writeDurably(keysOf(reader, name), readFileSync(keysOf(owner, name)), 0o644);
}
console.log('The keys and the data folders are ready.');
