// The guard that a worker starts when none runs. `custos guard` is the one to run as a service.
import { messageOf } from '../../core/errors.js';
import { Guard } from './guard.js';

const warn = (message: string): void =>
  void process.stderr.write(`${JSON.stringify({ level: 'warn', name: 'guard', msg: message })}\n`);

process.stderr.on('error', () => {});
try {
  const guard = await Guard.start({ dataDir: process.argv[2] as string, untilIdle: true, warn });
  for (const name of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(name, () => guard.close());
  await guard.ended;
} catch (error) {
  warn(messageOf(error));
}
process.exit();
