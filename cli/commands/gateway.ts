import { resolve } from 'node:path';
import { type Config, loadConfig } from '../../core/config/load.js';
import { asProcess, countProcesses } from '../../core/config/processes.js';
import { writerOf } from '../../core/config/writers.js';
import { createLogger } from '../../core/logger.js';
import { shareNewFiles } from '../../core/sharing.js';
import { startProcesses, takePlace } from '../gateway-processes.js';
import type { Common } from '../output.js';
import { runService } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const place = takePlace();
  const read = (file = resolve(options.config)): Config => asProcess(loadConfig(file), place ?? 1);
  const config = read(options.config);
  const logger = createLogger(place ? writerOf(config, 'gateway') : 'gateway', config.logLevel);
  const count = place ? 1 : countProcesses(config.gateway?.processes ?? 1);
  shareNewFiles(config);
  await runService('gateway', options, async () => {
    if (count > 1) return startProcesses(config, count, logger);
    const { startGateway } = await import('../../gateway/gateway.js');
    return startGateway({ config, logger, read, hasSiblings: place !== undefined });
  });
}
