// The process under test in the request benchmark: a gateway, or the upstream behind it.
import { createServer } from 'node:http';
import { loadConfig } from '../core/config/load.js';
import { createLogger } from '../core/logger.js';
import { startGateway } from '../gateway/gateway.js';
import type { GatewayEntry } from '../recorder/entries/gateway.js';
import type { Recorder } from '../recorder/log.js';
import { listenOnLoopback } from '../rehearsal/stage.js';

const [role, file = ''] = process.argv.slice(2);
const UNRECORDED = Promise.resolve({ id: 'none', seq: 0, time: '' });

process.on('disconnect', () => process.exit());
if (role === 'upstream') {
  process.send?.(`http://127.0.0.1:${await listenOnLoopback(createServer((_, response) => response.end('ok')))}`);
} else {
  // No configuration can switch recording off. One process serves both arms, so that they share its compiled code.
  let recording = true;
  process.on('message', (on: boolean) => {
    recording = on;
    process.send?.('switched');
  });
  const wrapLog = (log: Recorder<GatewayEntry>): Recorder<GatewayEntry> => ({
    append: (entry) => (recording ? log.append(entry) : UNRECORDED),
  });
  const read = (): ReturnType<typeof loadConfig> => loadConfig(file);
  process.send?.(
    (await startGateway({ config: read(), read, logger: createLogger('gateway', 'error'), wrapLog })).urls.proxy,
  );
}
