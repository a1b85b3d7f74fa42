import { CustosError } from '../core/errors.js';
import { ARTIFACT_PATTERN } from '../vault/catalog.js';
import type { Digest } from '../vault/seal.js';
import { type Client, checkedId } from './client.js';

type Listed = Digest & { readonly name: string; readonly class: string };

export const pathOf = (incident: string): string => `/v1/incidents/${checkedId(incident, 'an incident')}`;

export async function artifactsOf(client: Client, incident: string): Promise<Listed[]> {
  const { artifacts } = await client.json<{ artifacts: Listed[] }>(`${pathOf(incident)}/artifacts`);
  // The names become paths on this machine.
  if (artifacts.every(({ name }) => ARTIFACT_PATTERN.test(name))) return artifacts;
  throw new CustosError(
    'CONSOLE_UNREACHABLE',
    'The answer names an artifact that no console would. Check its address.',
  );
}
