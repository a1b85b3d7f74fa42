import { destination, type Logger, pino, stdTimeFunctions } from 'pino';
import { codeOf, messageOf } from './errors.js';

export type { Logger };

/** What may wait for a blocked standard error before lines are dropped. */
const MAX_BACKLOG_BYTES = 4 * 1024 * 1024;

/** Operational messages, as JSON lines on standard error. They are not evidence: the log is. */
export function createLogger(name: string, level: string): Logger {
  const stream = destination({ dest: 2, sync: true, maxLength: MAX_BACKLOG_BYTES });
  // A full disk or a closed pipe under standard error must not take the process down with it.
  stream.on('error', () => {});
  return pino(
    {
      name,
      level,
      base: { pid: process.pid },
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      // Errors of HTTP libraries carry whole requests, credentials included, so only these two fields pass.
      serializers: { err: (error: unknown) => ({ code: codeOf(error), message: messageOf(error) }) },
    },
    stream,
  );
}
