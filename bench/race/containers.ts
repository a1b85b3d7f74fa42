import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../core/programs.js';
import { packageFile } from '../../core/version.js';
import { type Spec, writeBundle } from '../../rehearsal/container.js';
import { containersLack, type Stage } from '../../rehearsal/stage.js';
import { readState } from '../../worker/runtimes/runc.js';
import { Victim } from './victim.js';

const RUNC_MS = 300_000;
/** Those that the worker gives. */
const CHECKPOINT_FLAGS = ['--leave-running', '--tcp-established', '--ext-unix-sk', '--file-locks'];

export function victimsLack(): string | undefined {
  return containersLack() ?? (findProgram('cc') ? undefined : 'a C compiler');
}

/** Runc containers that each run a victim. A name stands for one container at a time. */
export class Containers {
  /** runc's state folder. */
  readonly root: string;
  readonly #folder: string;
  readonly #program: string;
  readonly #victims = new Map<string, Victim>();
  readonly #running = new Set<Promise<unknown>>();
  #closed = false;

  constructor(stage: Stage) {
    this.#folder = join(stage.folder, 'containers');
    this.root = join(stage.folder, 'runc');
    this.#program = join(stage.folder, 'victim');
    mkdirSync(this.root);
    execFileSync('cc', ['-O2', '-static', '-o', this.#program, packageFile('bench/race/victim.c')]);
    stage.atEnd(async () => {
      this.#closed = true;
      await Promise.allSettled(this.#running);
      await Promise.allSettled([...this.#victims.keys()].map((name) => this.remove(name)));
    });
  }

  idOf(name: string): string {
    return `custos-bench-${process.pid}-${name}`;
  }

  /** A new container in place of the last of that name. It has its secret when this resolves. */
  async start(name: string, mebibytes: number): Promise<Victim> {
    await this.remove(name);
    if (this.#closed) throw new Error('the benchmark has ended');
    const [id, bundle] = [this.idOf(name), join(this.#folder, name)];
    const adjust = (spec: Spec): void => {
      // Past /proc and /dev come the host's programs, which a static one can do without.
      spec.mounts.length = 2;
      spec.mounts.push({ source: this.#program, destination: '/victim', type: 'bind', options: ['bind', 'ro'] });
      spec.linux.namespaces.push({ type: 'network' });
    };
    writeBundle({ id, bundle, root: this.root, args: ['/victim', String(mebibytes)], adjust });
    const victim = new Victim(id, join(bundle, 'rootfs'));
    this.#victims.set(name, victim);
    if (!(await this.#runc('run', '--detach', '--bundle', bundle, id))) throw new Error(`runc could not start ${id}`);
    await victim.inject(readState(this.root, id)?.init_process_pid as number);
    return victim;
  }

  /** A checkpoint without Custos. Tells whether it was completed. */
  checkpoint({ id }: Victim, images: string): Promise<boolean> {
    return this.#runc('checkpoint', '--image-path', images, '--work-path', `${images}-work`, ...CHECKPOINT_FLAGS, id);
  }

  async remove(name: string): Promise<void> {
    const victim = this.#victims.get(name);
    if (!victim) return;
    this.#victims.delete(name);
    victim.close();
    // runc takes a tenth of a second longer when forced.
    if (!(await this.#runc('delete', victim.id)) && existsSync(join(this.root, victim.id)))
      await this.#runc('delete', '--force', victim.id);
    rmSync(join(this.#folder, name), { recursive: true, force: true });
  }

  async #runc(...args: string[]): Promise<boolean> {
    const child = spawn('runc', ['--root', this.root, ...args], { stdio: 'ignore', timeout: RUNC_MS, detached: true });
    const exited = once(child, 'exit');
    this.#running.add(exited);
    const [code] = await exited.finally(() => this.#running.delete(exited));
    return code === 0;
  }
}
