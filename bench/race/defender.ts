import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { type Child, startChild } from '../../core/child.js';
import { monotonic } from '../../core/clock.js';
import { Cursor } from '../../recorder/cursor.js';
import type { SignalEntry } from '../../recorder/entries/signals.js';
import type { WorkerEntry } from '../../recorder/entries/worker.js';
import { advance, beginIncident, type Incident } from '../../recorder/incidents.js';
import { type LogRecord, logFolder } from '../../recorder/read.js';
import type { Stage } from '../../rehearsal/stage.js';
import { diskVault, vaultFolder } from '../../vault/disk.js';
import { readIdentity } from '../../vault/keys.js';
import { unseal } from '../../vault/seal.js';
import { Staging } from '../../worker/incidents/staging.js';
import type { Containers } from './containers.js';
import type { Artifact } from './search.js';

const TOKEN = randomBytes(16).toString('hex');
const LOOK_MS = 4;
const RECORD_MS = 30_000;

/** What the worker's log says of one trial. */
export interface Account {
  signal?: SignalEntry & { readonly id: string };
  readonly incidents: Incident[];
}

/** A real worker, with its guard and vault, that answers each signal with a full capture and a kill. */
export class Defender {
  readonly #folder: string;
  readonly #dataDir: string;
  readonly #worker: Child;
  readonly #log: Cursor;
  readonly #accounts = new Map<string, Account>();
  readonly #open = new Map<string, Incident>();
  #socket: Socket | undefined;

  /** Each workload is the container of the same name, with these settings. */
  constructor(stage: Stage, containers: Containers, workloads: Readonly<Record<string, object>>) {
    this.#folder = mkdtempSync(join(stage.folder, 'defender-'));
    this.#dataDir = join(this.#folder, 'data');
    const config = {
      logLevel: 'error',
      worker: { listen: 0, budget: { rate: 1000, burst: 1000, identities: 0, bytesPerDay: '1024TiB' } },
      signals: { generic: { token: TOKEN, merge: '0s', rules: [{ tier: 'full', contain: 'kill' }] } },
      workloads: Object.fromEntries(
        Object.entries(workloads).map(([name, settings]) => [
          name,
          { runtime: 'runc', container: containers.idOf(name), root: containers.root, ...settings },
        ]),
      ),
    };
    const file = join(this.#folder, 'custos.json');
    writeFileSync(file, JSON.stringify(config));
    this.#worker = startChild('worker', file);
    this.#log = new Cursor(logFolder(this.#dataDir, 'worker'));
    stage.atEnd(() => this.stop());
  }

  async ready(): Promise<void> {
    await this.#worker.ready;
  }

  /** Readies a signal. The function that it gives has handed it to the kernel by the time that it returns. */
  async aim(workload: string): Promise<() => void> {
    const { hostname, port } = new URL((await this.#worker.ready).admin as string);
    // A detector keeps its connection open, and so is not timed for making one.
    if (!this.#socket?.writable) {
      this.#socket = connect({ host: hostname, port: Number(port), noDelay: true }).resume();
      await once(
        this.#socket.on('error', () => {}),
        'connect',
      );
    }
    const body = JSON.stringify({ workload, category: 'intrusion', severity: 'critical' });
    const head = `POST /v1/signals HTTP/1.1\r\nHost: ${hostname}\r\nAuthorization: Bearer ${TOKEN}\r\n`;
    const request = Buffer.from(
      `${head}Content-Type: application/json\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
    );
    await this.#read();
    this.#accounts.set(workload, { incidents: [] });
    return () => void this.#socket?.write(request);
  }

  /** Waits until the signal is on record, and each incident that came of the trial has got as far as `far`. */
  async account(workload: string, far: 'closed' | 'contained' = 'closed'): Promise<Account> {
    const account = this.#accounts.get(workload) as Account;
    for (const limit = monotonic() + RECORD_MS; monotonic() < limit; await delay(LOOK_MS)) {
      await this.#read();
      const { signal, incidents } = account;
      const answered = incidents.some(({ causes }) => causes.some((cause) => cause.signal === signal?.id));
      if (signal && (answered || signal.outcome !== 'acted') && incidents.every(({ times }) => times[far]))
        return account;
    }
    throw new Error(`the worker's log has no ${account.signal ? `${far} incident` : 'signal'}`);
  }

  /** From the vault, or from the staging folder where the worker was stopped before it had sealed them. */
  artifactsOf({ id, sealed }: Incident): Artifact[] {
    const identity = readIdentity(join(this.#folder, 'keys'));
    const inVault = sealed.map(({ artifact }) => ({
      artifact,
      read: () => unseal(diskVault(this.#dataDir).get(id, artifact), identity),
    }));
    const staged = new Staging(this.#dataDir, id, 0).list();
    return [...inVault, ...staged.filter(({ artifact }) => !sealed.some((each) => each.artifact === artifact))];
  }

  discard({ id }: Incident): void {
    rmSync(join(vaultFolder(this.#dataDir), id), { recursive: true, force: true });
  }

  /** Ends the worker without waiting for it to seal. Its guard, with nothing to do, ends too. */
  async interrupt(): Promise<void> {
    this.#worker.process.kill('SIGKILL');
    await this.#worker.exited;
    await this.#read();
  }

  async stop(): Promise<void> {
    this.#socket?.destroy();
    await this.#worker.stop();
    rmSync(this.#folder, { recursive: true, force: true, maxRetries: 3 });
  }

  #read(): Promise<void> {
    return this.#log.advance(({ bytes }) => {
      const record = JSON.parse(bytes.toString()) as LogRecord<WorkerEntry | SignalEntry>;
      if (record.type === 'signal') {
        Object.assign(this.#accounts.get(record.workload ?? '') ?? {}, { signal: record });
        return;
      }
      if (!('incident' in record) || record.incident === undefined) return;
      if (record.type === 'incident.opened') {
        this.#open.set(record.incident, beginIncident(record.incident, record));
        this.#accounts.get(record.workload ?? '')?.incidents.push(this.#open.get(record.incident) as Incident);
      }
      const incident = this.#open.get(record.incident);
      if (incident) advance(incident, record, record.time);
      if (record.type === 'incident.closed') this.#open.delete(record.incident);
    });
  }
}
