import { execFile } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import type { Stage } from '../rehearsal/stage.js';
import { readStatus } from '../worker/host/processes.js';
import { Site } from './site.js';
import { interleave, printTable, ratios, spread } from './statistics.js';

const ROUNDS = 7;
const SIGNALS = 21;
const MEBIBYTES = 256;
/** So that no arm is measured while the container is still starting up. */
const SETTLE_MS = 500;

/** From the gateway's job to a frozen container. */
export async function benchSignal(stage: Stage): Promise<void> {
  const site = new Site(stage);
  await site.startContainer(0);
  await site.start({ look: { memory: 'core', contain: [] } });
  const times: number[] = [];
  for (let n = 0; n < SIGNALS; n++) {
    times.push((await site.trigger('look')).timings.signalToHoldMs as number);
    // The gateway sends one caller's jobs no faster than one a second.
    await delay(SETTLE_MS);
  }
  await site.stop();
  printTable(['Signal to frozen, ms', "The worker's first, ms"], [[spread(times, 1), (times[0] as number).toFixed(1)]]);
}

/** How long each memory method holds a container, against runc's own checkpoint of it. */
export async function benchHolds(stage: Stage): Promise<void> {
  const site = new Site(stage);
  await site.start({ criu: { memory: 'criu' }, core: { memory: 'core' } });
  const fresh = (measure: () => Promise<number>) => async (): Promise<number> => {
    await site.startContainer(MEBIBYTES);
    await delay(SETTLE_MS);
    return measure();
  };
  const held = async (name: string, artifact: string): Promise<number> => {
    const { artifacts, timings } = await site.trigger(name);
    if (!artifacts.some((each) => each.name.startsWith(artifact))) throw new Error(`${name} was not the method used`);
    return timings.holdMs as number;
  };
  const bare = async (): Promise<number> => {
    const images = join(site.folder, 'images');
    const began = performance.now();
    await promisify(execFile)('runc', [
      '--root',
      site.root,
      'checkpoint',
      '--image-path',
      images,
      '--leave-running',
      '--tcp-established',
      site.id,
    ]);
    const took = performance.now() - began;
    rmSync(images, { recursive: true });
    return took;
  };
  const ms = await interleave(ROUNDS, {
    bare: fresh(bare),
    criu: fresh(() => held('criu', 'checkpoint')),
    core: fresh(() => held('core', 'core')),
  });
  await site.stop();
  const row = (name: string, values: number[]): string[] => [
    name,
    spread(values, 0),
    spread(ratios(values, ms.bare), 2),
  ];
  printTable(
    [`Hold of ${MEBIBYTES} MiB`, 'ms', 'Against bare'],
    [row('Bare `runc checkpoint`', ms.bare), row('CRIU', ms.criu), row('Embedded reader', ms.core)],
  );
}

/** The peak memory of a new worker that captures and seals one container with the embedded reader. */
export async function benchMemory(stage: Stage): Promise<void> {
  const peak = (mebibytes: number) => async (): Promise<number> => {
    const site = new Site(stage);
    await site.startContainer(mebibytes);
    await site.start({ core: { memory: 'core' } });
    await site.trigger('core');
    const kibibytes = Number.parseInt(readStatus(site.worker?.process.pid as number, 'VmHWM') as string, 10);
    await site.stop();
    return kibibytes / 1024;
  };
  const { small, large } = await interleave(2, { small: peak(256), large: peak(4096) });
  printTable(
    ["Worker's peak for 256 MiB, MiB", 'For 4 GiB, MiB', 'Ratio'],
    [[spread(small, 0), spread(large, 0), spread(ratios(large, small), 2)]],
  );
}
