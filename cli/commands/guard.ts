import { loadPlaces } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { Guard } from '../../worker/guard/guard.js';
import type { Common } from '../output.js';
import { runService } from '../service.js';

export async function run(options: Common): Promise<undefined> {
  const { dataDir } = loadPlaces(options.config);
  const logger = createLogger('guard', 'info');
  await runService('guard', options, async () => {
    const guard = await Guard.start({ dataDir, untilIdle: false, warn: (message) => logger.warn(message) });
    return { urls: {}, close: () => guard.close() };
  });
}
