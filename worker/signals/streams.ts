import { join } from 'node:path';
import type { Context } from '../context.js';
import { FollowedFile } from './followed-file.js';
import type { Intake } from './intake.js';
import { listenForLines } from './line-socket.js';
import type { LineSink } from './lines.js';
import { MAX_ALERT_BYTES } from './signal.js';

export interface Stream {
  /** Resolves once what has been written so far has been taken in. */
  drain?(): Promise<void>;
  close(): unknown;
}

/** Starts reading a detector that writes lines, if it is configured. */
export async function openStream(
  { config, logger }: Context,
  intake: Intake,
  detector: 'suricata' | 'tetragon',
): Promise<Stream | undefined> {
  const { file, socket, user } = config.signals[detector] ?? {};
  const sink: LineSink = {
    line(bytes) {
      const receipt = intake.take(detector, bytes);
      return 'handled' in receipt ? receipt.handled : undefined;
    },
    tooLong: () => void intake.refuse(detector, 'too-large', `a line is longer than ${MAX_ALERT_BYTES} bytes`),
  };
  if (socket) return { close: await listenForLines(socket, user, `signals.${detector}.socket`, sink) };
  const positionFile = join(config.dataDir, 'positions', `${detector}.json`);
  return file ? new FollowedFile({ path: file, positionFile, sink, logger }) : undefined;
}
