import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { type AddressInfo, createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { CustosError } from '../core/errors.js';
import { findProgram } from '../core/programs.js';
import { isRoot } from '../core/users.js';
import { startContainer } from './container.js';

const SHOP = fileURLToPath(new URL('./shop.js', import.meta.url));
const WAIT_MS = 20_000;

export async function waitFor<T>(
  what: string,
  probe: () => Promise<T | undefined | false>,
  limitMs = WAIT_MS,
): Promise<T> {
  for (const limit = Date.now() + limitMs; Date.now() < limit; await delay(20)) {
    const found = await probe();
    if (found) return found;
  }
  throw new CustosError('PROCESS_FAILED', `Gave up waiting for ${what}. "custos doctor" may say why.`);
}

export async function listenOnLoopback(server: Server): Promise<number> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

export async function freePort(): Promise<number> {
  const server = createServer();
  return listenOnLoopback(server).finally(() => server.close());
}

/** What keeps runc and CRIU from being tried here, if anything. */
export function containersLack(): string | undefined {
  if (process.platform !== 'linux') return 'Linux';
  return ['runc', 'criu'].find((name) => !findProgram(name)) ?? (isRoot() ? undefined : 'root');
}

export interface Shop {
  readonly pid: number | undefined;
  /** With SIGKILL. Resolves once it is gone. */
  kill(): Promise<void>;
}

/** A throwaway folder and all that is started for it, cleared away at the end or at Ctrl-C. */
export class Stage {
  readonly folder = realpathSync(mkdtempSync(join(tmpdir(), 'custos-')));
  readonly #containerId = `custos-shop-${randomBytes(4).toString('hex')}`;
  readonly #undo: (() => unknown)[] = [];
  readonly #keep: boolean;
  readonly #onSignal = (): void => void this.clear().finally(() => process.exit(130));
  #clearing: Promise<void> | undefined;

  constructor(keep = false) {
    this.#keep = keep;
    process.on('SIGINT', this.#onSignal).on('SIGTERM', this.#onSignal);
  }

  atEnd(undo: () => unknown): void {
    this.#undo.push(undo);
  }

  /** The shop, as an entry of `workloads`. */
  workload(inContainer: boolean): Record<string, unknown> {
    return inContainer
      ? { runtime: 'runc', container: this.#containerId, root: join(this.folder, 'runc') }
      : { runtime: 'process', pidFile: 'shop.pid' };
  }

  async startShop(port: number, inContainer: boolean): Promise<Shop> {
    const shop = inContainer ? this.#inContainer(port) : this.#asProcess(port);
    this.atEnd(shop.kill);
    await waitFor(
      'the shop to start',
      () =>
        fetch(`http://127.0.0.1:${port}/`).then(
          (reply) => reply.text(),
          () => undefined,
        ),
      8000,
    );
    return shop;
  }

  clear(): Promise<void> {
    this.#clearing ??= (async () => {
      for (const undo of this.#undo.reverse())
        await Promise.resolve()
          .then(undo)
          .catch(() => {});
      if (!this.#keep) rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
      process.off('SIGINT', this.#onSignal).off('SIGTERM', this.#onSignal);
    })();
    return this.#clearing;
  }

  #asProcess(port: number): Shop {
    const koffi = process.platform === 'linux' && !isRoot() ? [createRequire(import.meta.url).resolve('koffi')] : [];
    const child = spawn(process.execPath, [SHOP, String(port), ...koffi], {
      stdio: 'ignore',
      env: { PATH: process.env.PATH },
    });
    const exited = once(child, 'exit');
    writeFileSync(join(this.folder, 'shop.pid'), `${child.pid}\n`);
    return {
      pid: child.pid,
      async kill() {
        child.kill('SIGKILL');
        await exited;
      },
    };
  }

  #inContainer(port: number): Shop {
    const bundle = join(this.folder, 'bundle');
    mkdirSync(join(bundle, 'rootfs'), { recursive: true });
    copyFileSync(SHOP, join(bundle, 'rootfs', 'shop.mjs'));
    const remove = startContainer({
      id: this.#containerId,
      bundle,
      root: join(this.folder, 'runc'),
      args: ['/node', '/shop.mjs', String(port)],
    });
    return { pid: undefined, kill: async () => remove() };
  }
}
