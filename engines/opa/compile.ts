import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { CustosError, messageOf } from '../../core/errors.js';
import { findProgram, shellWord } from '../../core/programs.js';
import { policyError, readSource, type Source } from '../source.js';
import { parseData } from './bundle.js';

const COMPILE_TIMEOUT_MS = 60_000;
export const MAX_POLICY_FILES = 10_000;

/** The Rego and data files of a folder. Hidden names are passed over: Kubernetes keeps second copies under them. */
export function readRegoFolder(folder: string): Source[] {
  const sources: Source[] = [];
  const pending = [''];
  const others: string[] = [];
  let seen = 0;
  for (let prefix = pending.pop(); prefix !== undefined; prefix = pending.pop()) {
    for (const entry of readdirSync(join(folder, prefix))) {
      if (++seen > MAX_POLICY_FILES)
        throw policyError(
          folder,
          undefined,
          `this holds more than ${MAX_POLICY_FILES} files. Name the policy's own folder.`,
        );
      const [name, path] = [prefix + entry, join(folder, prefix, entry)];
      if (entry.startsWith('.')) continue;
      if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) pending.push(`${name}/`);
      else if (/(?<!_test)\.rego$|^data\.(json|ya?ml)$/.test(entry)) sources.push(readSource(path, name, 'the policy'));
      else if (/\.(json|ya?ml)$/.test(entry)) others.push(name);
    }
  }
  const rego = sources.map(({ text }) => text).join();
  const needed = others.find((name) =>
    dataKeysOf(folder, name).some((key) => /^\w+$/.test(key) && new RegExp(`\\bdata\\.${key}\\b`).test(rego)),
  );
  if (!needed) return sources;
  throw policyError(
    join(folder, needed),
    undefined,
    'the policy reads data that this file has, but a folder is a bundle, whose data is only in data.json or data.yaml. Rename it.',
  );
}

/** What `opa run` would make of a file, at the top of `data`. Configuration may lie beside a policy, so any file is tolerated. */
function dataKeysOf(folder: string, name: string): string[] {
  try {
    return name.includes('/')
      ? name.split('/', 1)
      : Object.keys(parseData(readSource(join(folder, name), name, name).text, name) ?? {});
  } catch {
    return [];
  }
}

/**
 * Compiles Rego to a Wasm bundle with the `opa` on PATH. It works on copies, so that what is compiled
 * is what was hashed. `input` is a list of sources, or a bundle that holds them.
 */
export async function compileRego(
  path: string,
  input: readonly Source[] | Buffer,
  entrypoint: string,
): Promise<Buffer> {
  const opa = findProgram('opa');
  const isBundle = Buffer.isBuffer(input);
  if (!opa) {
    const command = `opa build -t wasm -e ${entrypoint} -o bundle.tar.gz ${isBundle ? '-b ' : ''}${shellWord(path)}`;
    throw policyError(
      path,
      undefined,
      `Rego must be compiled, and "opa" is not on PATH. Install it, or run this where it is and set policy.path to the bundle:\n  ${command}`,
    );
  }
  const work = mkdtempSync(join(tmpdir(), 'custos-rego-'));
  const build = (...flags: string[]): Promise<unknown> =>
    promisify(execFile)(
      opa,
      ['build', '-t', 'wasm', '-e', entrypoint, '-o', 'out.tar.gz', ...flags, '-b', isBundle ? 'in.tar.gz' : 'in'],
      {
        cwd: work,
        timeout: COMPILE_TIMEOUT_MS,
      },
    );
  try {
    if (isBundle) writeFileSync(join(work, 'in.tar.gz'), input);
    else {
      for (const { name, text } of input) {
        mkdirSync(dirname(join(work, 'in', name)), { recursive: true });
        writeFileSync(join(work, 'in', name), text);
      }
    }
    // Policies written before OPA 1.0 lack "if" and "contains". For those, the second error is the one to show.
    await build().catch((error: { stdout?: string; stderr?: string }) => {
      const isOld = `${error.stdout}${error.stderr}`.includes('keyword is required');
      return build('--v0-compatible').catch((second: unknown) => Promise.reject(isOld ? second : error));
    });
    return readFileSync(join(work, 'out.tar.gz'));
  } catch (error) {
    throw compileError(path, isBundle ? [] : input, error, entrypoint);
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

function compileError(path: string, sources: readonly Source[], error: unknown, entrypoint: string): CustosError {
  const { stdout = '', stderr = '' } = error as { stdout?: string; stderr?: string };
  const said = (stdout + stderr).trim() || messageOf(error);
  const [, name, line, message] = /in\/(.+?):(\d+): (.*)/.exec(said) ?? [];
  const source = sources.find((each) => each.name === name);
  if (source) return policyError(source.path, Number(line), `${message}. Correct the policy.`);
  const cure = /entrypoint/.test(said)
    ? `Define ${entrypoint}, or name your rule in policy.entrypoint.`
    : 'Correct the policy.';
  return new CustosError('POLICY_INVALID', `${path}: opa cannot compile this: ${said.slice(0, 1000)}. ${cure}`);
}
