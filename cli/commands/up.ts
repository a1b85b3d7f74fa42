import { startChild } from '../../core/child.js';
import { loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { shellWord } from '../../core/programs.js';
import { type Common, report, say } from '../output.js';
import { askedToStop, readyWords } from '../service.js';
import { Supervised } from '../supervised.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  const logger = createLogger('up', config.logLevel);
  const stop = askedToStop();
  // The gateway is stopped first, so that the worker is still there for its last evidence, and the console for both.
  const children = (['gateway', 'worker', 'console'] as const)
    .filter((name) => config[name])
    .map((name) => new Supervised(name, logger, () => startChild(name, options.config)));
  process.on('SIGHUP', () => {
    for (const child of children) child.hangUp();
  });
  try {
    const urls = await Promise.all(children.map((child) => child.ready));
    for (const [index, { name, pid }] of children.entries()) {
      await report(options, { ready: name, pid, urls: urls[index] }, () => readyWords(name, urls[index] ?? {}));
    }
    const proxy = urls[0]?.proxy?.replace(/\/\/(0\.0\.0\.0|\[::\]):/, '//127.0.0.1:');
    const path = config.routes[0]?.path.replace(/\*.*/, '') ?? '/';
    const file = options.config === 'custos.yaml' ? '' : ` -c ${shellWord(options.config)}`;
    if (proxy && !options.json)
      say(
        `\nTry it:\n  curl -i ${shellWord(proxy + encodeURI(path))}\nThen read and check the record of it:\n  custos log${file}\n  custos verify${file}\n`,
      );
    await stop;
  } finally {
    for (const child of children) await child.stop();
  }
}
