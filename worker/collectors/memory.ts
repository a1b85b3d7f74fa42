import { messageOf } from '../../core/errors.js';
import { findProgram } from '../../core/programs.js';
import type { Collector, Scene } from './collector.js';
import { writeCores } from './core/reader.js';
import { writeCheckpoint } from './criu.js';

/** Why CRIU is not to be tried, if it is not. */
function againstCriu(scene: Scene): string | undefined {
  const { target, workload } = scene;
  if (!target.container?.runcRoot || !target.cgroup) return 'this is not a container that runc runs';
  if (scene.isDying()) return 'it cannot attach to dying processes';
  // It injects code and locks the network, and leaves both behind if the window ends under it.
  if (!scene.endsInKill()) return 'the workload is to run on, and an interrupted dump could break it';
  if (workload.trap && workload.memory === 'auto') return 'the exit trap would have to let go';
  const absent = ['runc', 'criu'].find((name) => !findProgram(name));
  return absent && `${absent} is not on the worker's PATH`;
}

/** Memory and execution state: by CRIU where it can be used, and otherwise by the embedded reader, within the same window. */
export const memory: Collector = {
  name: 'memory',
  applies: () => true,
  async collect(scene, haul) {
    const { target, workload } = scene;
    if (workload.memory === 'core' || (workload.memory === 'auto' && !target.container)) return writeCores(scene, haul);
    const reason = againstCriu(scene);
    if (reason) haul.notes.push(`CRIU was not used: ${reason}`);
    else {
      try {
        if (workload.trap) await scene.withGuard((guard) => guard.call('untrace', { target, now: true }));
        return await writeCheckpoint(scene, haul);
      } catch (error) {
        scene.abort.throwIfAborted();
        haul.notes.push(`CRIU failed: ${messageOf(error)}`);
      }
    }
    await writeCores(scene, haul);
  },
};
