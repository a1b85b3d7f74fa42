import { loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { startWorker } from '../../worker/worker.js';
import type { Common } from '../output.js';
import { runService, type Service } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  await runService('worker', options, async (): Promise<Service> => {
    const { url, close } = await startWorker({ config, logger: createLogger('worker', config.logLevel) });
    return { urls: url ? { admin: url } : {}, close };
  });
}
