import { chmodSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { createLogger } from '../../core/logger.js';

export const quiet = createLogger('test', 'silent');

/** A folder that goes away after the test, holding `files`. Objects are written as JSON. */
export function scratch(t, files = {}) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'custos-test-')));
  chmodSync(folder, 0o755);
  t.teardown(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  writeFiles(folder, files);
  return folder;
}

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(
      join(folder, name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    );
  }
}

/** Waits for something that raises no event, such as another process's file, and gives what `probe` gave. */
export async function until(what, probe, limitMs = 60_000) {
  for (const deadline = Date.now() + limitMs; Date.now() < deadline; ) {
    const began = performance.now();
    const found = await probe();
    if (found) return found;
    // A costly probe is repeated less often, so as to leave the processor to what it waits for.
    await delay(Math.min(10 + 4 * (performance.now() - began), 100));
  }
  throw new Error(`gave up waiting for ${what}`);
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** The error that `action` throws or rejects with. */
export async function failure(action) {
  try {
    await action();
  } catch (error) {
    return error;
  }
  throw new Error('expected a failure, and there was none');
}
