import { resolve } from 'node:path';
import { loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { shareNewFiles } from '../../core/sharing.js';
import { startGateway } from '../../gateway/gateway.js';
import type { Common } from '../output.js';
import { runService } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  const logger = createLogger('gateway', config.logLevel);
  shareNewFiles(config);
  await runService('gateway', options, () =>
    startGateway({ config, logger, read: () => loadConfig(resolve(options.config)) }),
  );
}
