import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf, messageOf } from '../../core/errors.js';
import { isRunning, liveThread } from '../host/processes.js';
import type { Haul, Scene } from './collector.js';

/** Visits each held process through a thread that still has its memory. One that fails is missing, and the others go on. */
export async function eachProcess(
  scene: Scene,
  haul: Haul,
  part: string,
  visit: (pid: number, tid: number) => void | Promise<void>,
): Promise<void> {
  for (const member of scene.members) {
    await nextTurn();
    scene.abort.throwIfAborted();
    try {
      if (isRunning(member)) await visit(member.pid, liveThread(member.pid));
      if (!isRunning(member)) throw new Error('it ended before it was read');
    } catch (error) {
      scene.abort.throwIfAborted();
      const cure =
        codeOf(error) === 'EACCES' || codeOf(error) === 'EPERM' ? '; the worker needs root or CAP_SYS_PTRACE' : '';
      haul.missing.push({ part: `${part} of process ${member.pid}`, reason: messageOf(error) + cure });
    }
  }
}
