import { type ChildProcess, fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { CustosError } from './errors.js';

export const MAIN: string = fileURLToPath(new URL('../cli/main.js', import.meta.url));

export type ProcessName = 'gateway' | 'worker' | 'console';

/** A gateway, worker or console that runs as a process of its own, and ends when its parent does. */
export interface Child {
  readonly process: ChildProcess;
  /** Gives its listeners' addresses. */
  readonly ready: Promise<Record<string, string>>;
  readonly exited: Promise<number | null>;
  stop(): Promise<number | null>;
}

export function startChild(command: ProcessName, configFile: string): Child {
  // In a group of its own, so that a Ctrl-C reaches only the parent, which stops its children in order.
  const child = fork(MAIN, [command, '-c', configFile], {
    detached: process.platform !== 'win32',
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  return watchChild(command, child);
}

export function watchChild(name: string, child: ChildProcess): Child {
  const exited = new Promise<number | null>((resolve) =>
    child.once('exit', resolve).on('error', () => child.pid === undefined && resolve(null)),
  );
  const ready = new Promise<Record<string, string>>((resolve, reject) => {
    child.on('message', (message: { urls?: Record<string, string> } | null) => message?.urls && resolve(message.urls));
    void exited.then((code) =>
      reject(new CustosError(code === 2 ? 'CONFIG_INVALID' : 'PROCESS_FAILED', `The ${name} could not start.`)),
    );
  });
  ready.catch(() => {});
  return {
    process: child,
    ready,
    exited,
    stop() {
      if (process.platform === 'win32' && child.connected) child.disconnect();
      else child.kill('SIGTERM');
      return exited;
    },
  };
}
