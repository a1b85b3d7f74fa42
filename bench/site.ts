import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { type Child, startChild } from '../core/child.js';
import { type IncidentSummary, incidentsIn, summarize } from '../recorder/incidents.js';
import { findLast, logFolder } from '../recorder/read.js';
import { startContainer } from '../rehearsal/container.js';
import { type Stage, waitFor } from '../rehearsal/stage.js';
import { readStatus } from '../worker/host/processes.js';

const CLOSE_MS = 600_000;

/** Touches each page of the memory that it is asked to take, then says so. */
const BALLAST = `const kept = [];
for (let left = Number(process.argv[1]); left > 0; left -= 64) kept.push(Buffer.alloc(64 * 2 ** 20, left % 251 + 1));
require('fs').writeFileSync('/ready', '');
setInterval(() => kept.length, 1000);`;

/** A gateway and a worker over one runc container, which each workload names with settings of its own. */
export class Site {
  readonly folder: string;
  readonly id = `custos-bench-${process.pid}`;
  readonly root: string;
  worker: Child | undefined;
  #gateway: Child | undefined;
  #url = '';
  #removeContainer: () => void = () => {};

  constructor(stage: Stage) {
    this.folder = mkdtempSync(join(stage.folder, 'site-'));
    this.root = join(this.folder, 'runc');
    stage.atEnd(() => this.stop());
  }

  /** A site for one attempt, stopped however that ends. */
  static async within<Result>(stage: Stage, use: (site: Site) => Promise<Result>): Promise<Result> {
    const site = new Site(stage);
    try {
      return await use(site);
    } finally {
      await site.stop();
    }
  }

  /** A request for `/NAME` captures that workload, and kills it unless its `contain` list is empty. */
  async start(
    workloads: Record<string, { contain?: never[]; [setting: string]: unknown }>,
    signals?: object,
  ): Promise<void> {
    const common = { runtime: 'runc', container: this.id, root: this.root, window: '2m', cooldown: '0s' };
    const routes = Object.entries(workloads).map(([name, { contain = 'kill' }]) => ({
      path: `/${name}`,
      upstream: 'http://127.0.0.1:9',
      auth: 'none',
      workload: name,
      capture: [{ tier: 'full', anonymous: true, ...(contain.length > 0 && { contain }) }],
    }));
    const config = {
      logLevel: 'error',
      gateway: { listen: 0 },
      policy: { path: 'nothing.cedar' },
      routes,
      signals,
      worker: { listen: signals && 0, budget: { rate: 1000, burst: 1000 } },
      workloads: Object.fromEntries(
        Object.entries(workloads).map(([name, settings]) => [name, { ...common, ...settings }]),
      ),
    };
    const file = join(this.folder, 'custos.json');
    writeFileSync(file, JSON.stringify(config));
    writeFileSync(join(this.folder, 'nothing.cedar'), '');
    [this.#gateway, this.worker] = [startChild('gateway', file), startChild('worker', file)];
    this.#url = (await Promise.all([this.#gateway.ready, this.worker.ready]))[0].proxy as string;
  }

  /** Starts the container anew, as a Node process that holds this much more memory. */
  async startContainer(mebibytes: number): Promise<void> {
    this.#removeContainer();
    const bundle = join(this.folder, 'bundle');
    rmSync(bundle, { recursive: true, force: true });
    mkdirSync(bundle);
    const args = ['/node', '-e', BALLAST, String(mebibytes)];
    this.#removeContainer = startContainer({
      id: this.id,
      bundle,
      root: this.root,
      args,
      adjust: (spec) => spec.linux.namespaces.push({ type: 'network' }),
    });
    await waitFor('the container', async () => existsSync(join(bundle, 'rootfs/ready')), CLOSE_MS);
  }

  /** Sends the request, and gives its incident, which must be complete. The evidence is thrown away. */
  async trigger(name: string): Promise<IncidentSummary> {
    const dataDir = join(this.folder, 'data');
    const reply = await fetch(`${this.#url}/${name}`);
    await reply.text();
    const decision = reply.headers.get('custos-decision') as string;
    // The wait must not take a core from what is being measured.
    const closed = async (): Promise<boolean> => {
      await delay(250);
      return (
        (await findLast<{ decision: string }>(logFolder(dataDir, 'worker'), 'incident.closed'))?.decision === decision
      );
    };
    await waitFor('the incident', closed, CLOSE_MS);
    let last: IncidentSummary | undefined;
    for await (const incident of incidentsIn(dataDir)) last = summarize(incident);
    if (last?.status !== 'complete' || last.tier !== 'full')
      throw new Error(`the capture was not complete: ${JSON.stringify(last?.missing)}`);
    rmSync(join(dataDir, 'vault', last.id), { recursive: true });
    return last;
  }

  /** The nth full capture, once it has closed. */
  async fullCapture(nth: number): Promise<IncidentSummary> {
    for (const limit = Date.now() + CLOSE_MS; Date.now() < limit; ) {
      await delay(250);
      let seen = 0;
      for await (const incident of incidentsIn(join(this.folder, 'data')))
        if (incident.opened.tier === 'full' && ++seen === nth && incident.status !== 'open') return summarize(incident);
    }
    throw new Error('the capture never came');
  }

  workerPeakMiB(): number {
    return Number.parseInt(readStatus(this.worker?.process.pid as number, 'VmHWM') as string, 10) / 1024;
  }

  async stop(): Promise<void> {
    await this.#gateway?.stop();
    await this.worker?.stop();
    this.#removeContainer();
    this.#removeContainer = () => {};
  }
}
