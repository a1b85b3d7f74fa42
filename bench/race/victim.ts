import { randomBytes } from 'node:crypto';
import { closeSync, constants, openSync, readFileSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { monotonic, within } from '../../core/clock.js';
import { libc } from '../../core/libc.js';
import type { ProcessId } from '../../recorder/entries/worker.js';
import { identify, isRunning, signal } from '../../worker/host/processes.js';

const SECRET_BYTES = 32;
const ANSWER_MS = 120_000;
const mkfifo = libc<[path: string, mode: number]>('int mkfifo(const char *, unsigned int)');

function openPipe(path: string, flags: number): number {
  if (mkfifo(path, 0o600) !== 0) throw new Error(`${path} could not be made`);
  return openSync(path, flags | constants.O_NONBLOCK);
}

/** Our end of one run of victim.c. Its times are on the monotonic clock. */
export class Victim {
  readonly id: string;
  readonly secret = randomBytes(SECRET_BYTES);
  /** The inode of its connection, once it has attacked. */
  connection: number | undefined;
  /** When we sent it SIGKILL or the order to exit, if we did. */
  killed: number | undefined;
  /** Resolves with the time at which the kernel closed its files, which comes after it has taken its memory. */
  readonly gone: Promise<number>;
  readonly #rootfs: string;
  readonly #replies: Socket;
  readonly #lines: AsyncIterator<string>;
  readonly #orders: number;
  #network: number | undefined;
  #process: ProcessId | undefined;

  constructor(id: string, rootfs: string) {
    this.id = id;
    this.#rootfs = rootfs;
    this.#orders = openPipe(join(rootfs, 'orders'), constants.O_RDWR);
    this.#replies = new Socket({ fd: openPipe(join(rootfs, 'replies'), constants.O_RDONLY), writable: false });
    this.#lines = createInterface(this.#replies)[Symbol.asyncIterator]();
    this.gone = new Promise((resolve) => this.#replies.once('end', () => resolve(monotonic())));
  }

  get pid(): number {
    return (this.#process as ProcessId).pid;
  }

  /** Waits for it to start, and only then gives it the secret. */
  async inject(pid: number): Promise<void> {
    this.#process = identify(pid);
    // Held open, so that the kernel does not take this network apart during the next trial.
    this.#network = openSync(`/proc/${pid}/ns/net`, 'r');
    await this.#answer('start');
    this.#order('s', this.secret);
    await this.#answer('take the secret');
  }

  /** It opens its connection, and begins to take a step every half millisecond. */
  async attack(): Promise<void> {
    this.#order('a');
    this.connection = await this.#answer('connect');
  }

  wipeAt(time: number): void {
    this.#order('w', Buffer.from(Float64Array.of(time).buffer));
  }

  /** When it wiped the secret, or undefined if it died first. */
  async wiped(): Promise<number | undefined> {
    const line = await within(ANSWER_MS, this.#lines.next());
    return line?.value === undefined ? undefined : Number(line.value);
  }

  exit(): void {
    this.#order('x');
    this.killed = monotonic();
  }

  kill(): void {
    if (this.#process && isRunning(this.#process)) signal(this.pid, 'SIGKILL');
    this.killed = monotonic();
  }

  /** The time of each step that it took. */
  steps(): number[] {
    return [...new Float64Array(Uint8Array.from(readFileSync(join(this.#rootfs, 'steps'))).buffer)];
  }

  close(): void {
    this.#replies.destroy();
    closeSync(this.#orders);
    if (this.#network !== undefined) closeSync(this.#network);
  }

  #order(letter: string, rest: Buffer = Buffer.alloc(0)): void {
    writeSync(this.#orders, Buffer.concat([Buffer.from(letter), rest]));
  }

  async #answer(what: string): Promise<number> {
    const line = await within(ANSWER_MS, this.#lines.next());
    if (line?.value === undefined) throw new Error(`the victim did not ${what}`);
    return Number(line.value);
  }
}
