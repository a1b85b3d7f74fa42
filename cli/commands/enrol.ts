import type { ShownCredential, ShownReplica } from '../../console/api/enrolment.js';
import type { Role } from '../../core/config/writers.js';
import { counted } from '../../core/words.js';
import { connect } from '../client.js';
import { type Common, columns, report, say } from '../output.js';

type Options = Common & { for: number };

async function issue(role: Role, options: Options): Promise<undefined> {
  const made = await connect(options).json<ShownCredential & { secret: string }>('/v1/credentials', {
    role,
    forMs: options.for,
  });
  await report(options, made, () => made.secret);
  if (!options.json)
    process.stderr.write(
      `Credential ${made.id} enrols any ${role} until ${made.expires}. Keep it secret, in the file that queue.nats.enrolment names.\n`,
    );
}

export const gateway = (options: Options): Promise<undefined> => issue('gateway', options);
export const worker = (options: Options): Promise<undefined> => issue('worker', options);

export async function revoke(id: string, options: Common): Promise<undefined> {
  const revoked = await connect(options).json<ShownCredential>(`/v1/credentials/${encodeURIComponent(id)}/revoke`, {});
  await report(options, revoked, () => `Credential ${revoked.id} enrols no more. The keys that it has enrolled stay.`);
}

export async function list(options: Common): Promise<undefined> {
  const { credentials, replicas } = await connect(options).json<{
    credentials: ShownCredential[];
    replicas: ShownReplica[];
  }>('/v1/replicas');
  if (credentials.length + replicas.length === 0 && !options.json) say('There are no credentials and no replicas.');
  for (const each of credentials) {
    const line = `credential ${each.id}: for a ${each.role}, ${each.status}, until ${each.expires}, by ${each.by.sub}`;
    await report(options, { kind: 'credential', ...each }, () => columns([], [line]));
  }
  for (const each of replicas) {
    const how = each.credential ? `with ${each.credential}` : 'from the keys folder';
    const line = `${each.log}: enrolled ${each.time} ${how}, ${counted(each.witnessed, 'record')} witnessed`;
    await report(options, { kind: 'replica', ...each }, () => `${line}\n  ${each.key}`);
  }
}
