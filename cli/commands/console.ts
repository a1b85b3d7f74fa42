import { startConsole } from '../../console/console.js';
import { loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { shareNewFiles } from '../../core/sharing.js';
import type { Common } from '../output.js';
import { cannotReload, runService } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  const logger = createLogger('console', config.logLevel);
  shareNewFiles(config);
  await runService('console', options, async () => {
    const { url, close } = await startConsole({ config, logger });
    return { urls: { api: url }, reload: cannotReload('console', config, logger), close };
  });
}
