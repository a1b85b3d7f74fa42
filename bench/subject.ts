// The process under test in the request benchmarks. It runs one gateway for each file, so that arms share compiled code.
import { readdirSync, statSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { loadConfig } from '../core/config/load.js';
import { createLogger } from '../core/logger.js';
import { startGateway } from '../gateway/gateway.js';
import type { GatewayEntry } from '../recorder/entries/gateway.js';
import type { Log, Recorder } from '../recorder/log.js';
import { logFolder } from '../recorder/read.js';

const UNRECORDED = Promise.resolve({ id: 'none', seq: 0, time: '' });
const SAMPLE_MICROS = 250;

const logs: Log<GatewayEntry>[] = [];
const folders: string[] = [];
const inspector = new Session();
let counts = { decisions: 0, targeted: 0, dropped: 0 };
let recording = true;

function cpuMicros(): number {
  const { user, system } = process.cpuUsage();
  return user + system;
}

/** No configuration can switch recording off. Only this can. */
function wrapLog(log: Recorder<GatewayEntry>): Recorder<GatewayEntry> {
  logs.push(log as Log<GatewayEntry>);
  return {
    append(entry) {
      if (entry.type === 'dropped') counts.dropped += entry.count;
      if (entry.type === 'decision') counts.decisions += 1;
      if (entry.type === 'decision' && entry.tier === 'targeted') counts.targeted += 1;
      return recording ? log.append(entry) : UNRECORDED;
    },
  };
}

const orders = {
  begin(record: boolean) {
    recording = record;
    counts = { decisions: 0, targeted: 0, dropped: 0 };
    return cpuMicros();
  },
  /** Does what a load has left undone, so that no arm pays for another: the last evidence, checkpoint and segment. */
  async finish([gateway, evidenceMs]: [number, number]) {
    const atEnd = cpuMicros();
    const log = logs[gateway] as Log<GatewayEntry>;
    await delay(evidenceMs);
    if (recording) {
      log.closeSegmentBefore(log.size);
      await log.append({ type: 'heartbeat' });
      await Promise.all([log.checkpoint(), log.settled()]);
    }
    const settled = cpuMicros();
    const folder = folders[gateway] as string;
    const sizes = readdirSync(folder).map((name) => statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0);
    return { ...counts, atEnd, settled, stored: sizes.reduce((sum, size) => sum + size, 0) / log.size };
  },
  async startProfile() {
    inspector.connect();
    await inspector.post('Profiler.enable');
    await inspector.post('Profiler.setSamplingInterval', { interval: SAMPLE_MICROS });
    await inspector.post('Profiler.start');
    return true;
  },
  async stopProfile() {
    const { profile } = await inspector.post('Profiler.stop');
    inspector.disconnect();
    return profile;
  },
};
export type Orders = typeof orders;

process.on('disconnect', () => process.exit());
process.on('message', async ([name, given]: [keyof Orders, never]) => process.send?.(await orders[name](given)));
const urls: unknown[] = [];
for (const file of process.argv.slice(2)) {
  const read = (): ReturnType<typeof loadConfig> => loadConfig(file);
  const gateway = await startGateway({ config: read(), read, logger: createLogger('gateway', 'error'), wrapLog });
  folders.push(logFolder(read().dataDir, 'gateway'));
  urls.push(gateway.urls.proxy);
}
process.send?.(urls);
