import { loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { shareNewFiles } from '../../core/sharing.js';
import { startWorker } from '../../worker/worker.js';
import type { Common } from '../output.js';
import { cannotReload, runService, type Service } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  const logger = createLogger('worker', config.logLevel);
  shareNewFiles(config);
  await runService('worker', options, async (): Promise<Service> => {
    const { url, close } = await startWorker({ config, logger });
    return { urls: url ? { admin: url } : {}, reload: cannotReload('worker', config, logger), close };
  });
}
