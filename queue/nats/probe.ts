import { connect } from '@nats-io/transport-node';
import type { Config } from '../../core/config/load.js';
import type { NatsConfig } from '../../core/config/nats.js';
import { messageOf } from '../../core/errors.js';
import type { Probed } from '../../core/probed.js';
import { readAccess } from './access.js';
import { checkCredential } from './joining.js';
import { REQUEST_MS } from './link.js';

/** Reads the files that a start would, and throws as it would. Then it signs in to a server, and sends nothing. */
export async function probeNats(config: Config, nats: NatsConfig): Promise<Probed> {
  const access = readAccess(nats);
  for (const role of ['gateway', 'worker'] as const) if (config[role]) checkCredential(config, nats, role);
  try {
    const connection = await connect({ ...access, reconnect: false, timeout: REQUEST_MS });
    const [server, hasJetStream] = [connection.getServer(), connection.info?.jetstream];
    await connection.close();
    return hasJetStream
      ? { status: 'ok', detail: `NATS at ${server} answers, and has JetStream` }
      : { status: 'fail', detail: `NATS at ${server} lacks JetStream`, cure: 'Start it with -js.' };
  } catch (error) {
    const cure = 'Check the servers and the credentials in queue.nats. Meanwhile jobs and records wait on the disk.';
    return { status: 'fail', detail: `there is no connection to NATS: ${messageOf(error)}`, cure };
  }
}
