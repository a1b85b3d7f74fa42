import { startConsole } from '../../console/console.js';
import { loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import type { Common } from '../output.js';
import { runService } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  await runService('console', options, async () => {
    const { url, close } = await startConsole({ config, logger: createLogger('console', config.logLevel) });
    return { urls: { api: url }, close };
  });
}
