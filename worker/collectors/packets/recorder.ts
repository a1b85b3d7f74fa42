import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import type { Target } from '../../../recorder/entries/worker.js';
import { liveThread } from '../../host/processes.js';
import type { Collector } from '../collector.js';
import { hasOwnNetwork } from '../descriptors.js';

export interface ThreadSettings {
  readonly tid: number;
  readonly capacity: number;
}

export interface Snapshot {
  readonly pcap: Uint8Array;
  /** By the kernel, since recording began, because packets came faster than they were taken. */
  readonly dropped: number;
}

/** Keeps a workload's most recent packets in memory, so that a capture holds what came before its trigger. */
export class PacketRecorder {
  /** Rejects with the reason where recording cannot begin. */
  readonly ready: Promise<void>;
  readonly #thread: Worker | undefined;
  readonly #exited: Promise<unknown> = Promise.resolve();

  constructor(target: Target, capacity: number) {
    const tid = liveThread(target.main.pid);
    if (hasOwnNetwork(tid)) {
      const thread = new Worker(new URL('./thread.js', import.meta.url), {
        workerData: { tid, capacity } satisfies ThreadSettings,
      });
      this.#thread = thread.on('error', () => {});
      this.#exited = new Promise((resolve) => thread.once('exit', resolve));
      this.ready = once(thread, 'message').then(() => {});
    } else
      this.ready = Promise.reject(new Error("the workload shares the host's network, whose packets are not its alone"));
    this.ready.catch(() => {});
  }

  async snapshot(signal: AbortSignal): Promise<Snapshot> {
    await this.ready;
    const thread = this.#thread as Worker;
    thread.postMessage('snapshot');
    return (await once(thread, 'message', { signal }))[0];
  }

  async close(): Promise<void> {
    this.#thread?.postMessage('close');
    await this.#exited;
  }
}

/** `packets.pcap`, where the workload's configuration authorizes it. */
export const packets: Collector = {
  name: 'packets',
  applies: ({ workload }) => workload.packets !== undefined,
  async collect({ packets: recorder, staging, abort }, haul) {
    if (!recorder) throw new Error('the workload had started too recently for recording to have begun');
    const { pcap, dropped } = await recorder.snapshot(abort);
    if (dropped > 0) haul.notes.push(`the kernel has dropped ${dropped} packets since recording began`);
    await staging.write('packets.pcap', [pcap]);
  },
};
