import { formatTime, now } from '../../core/clock.js';
import { messageOf } from '../../core/errors.js';
import { clip } from '../../core/text.js';
import type { Collected, Missing } from '../../recorder/entries/worker.js';
import { type Collector, type Haul, OWN_TOOL, type Scene } from './collector.js';
import { deletedFiles } from './deleted-files.js';
import { memory } from './memory.js';
import { output } from './output.js';
import { packets } from './packets/recorder.js';
import { processes } from './processes.js';
import { sockets } from './sockets.js';
import { scratchFolders, writableLayer } from './writable-layer.js';

/** Most volatile first. */
const COLLECTORS: readonly Collector[] = [
  sockets,
  processes,
  deletedFiles,
  memory,
  scratchFolders,
  writableLayer,
  output,
  packets,
];

export const MAX_LISTED_MISSING = 20;
const MAX_LISTED_ARTIFACTS = 1000;

/** A list that fits a record, whatever an attacker has named and however much of it failed. */
export function bounded(missing: readonly Missing[]): Missing[] {
  const listed = missing
    .slice(0, MAX_LISTED_MISSING)
    .map(({ part, reason }) => ({ part: clip(part, 120), reason: clip(reason, 300) }));
  const more = missing.length - listed.length;
  return more > 0 ? [...listed, { part: `${more} more parts`, reason: 'too many to list' }] : listed;
}

function applies(collector: Collector, scene: Scene): boolean {
  try {
    return collector.applies(scene);
  } catch {
    // Collecting will meet the same failure, and report it.
    return true;
  }
}

/** Runs each collector that applies. One that fails, or that the release cuts off, is reported with its reason. */
export async function collectAll(scene: Scene, report: (collected: Collected) => void): Promise<void> {
  const known = new Set<string>();
  for (const collector of COLLECTORS.filter((each) => applies(each, scene))) {
    const haul: Haul = { tool: OWN_TOOL, missing: [], notes: [] };
    const started = formatTime(now());
    try {
      scene.abort.throwIfAborted();
      await collector.collect(scene, haul);
      scene.abort.throwIfAborted();
    } catch (error) {
      haul.missing.unshift({ part: collector.name, reason: messageOf(scene.abort.reason ?? error) });
    }
    const artifacts = scene.staging
      .list()
      .map(({ artifact }) => artifact)
      .filter((name) => !known.has(name));
    for (const name of artifacts) known.add(name);
    report({
      collector: collector.name,
      tool: haul.tool,
      started,
      ended: formatTime(now()),
      artifacts: artifacts.slice(0, MAX_LISTED_ARTIFACTS),
      missing: bounded(haul.missing),
      notes: haul.notes.map((note) => clip(note, 1000)),
    });
  }
}
