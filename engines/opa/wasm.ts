import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import type { OpaConfig } from '../../core/config/policy.js';
import { messageOf } from '../../core/errors.js';
import { suggest } from '../../core/suggest.js';
import { readUserFile } from '../../core/text.js';
import type { Engine } from '../engine.js';
import { policyError, readSource, type Source, toSource } from '../source.js';
import { type PolicyPart, policyVersion } from '../version.js';
import { createBuiltins, PACKAGE_BUILTINS } from './builtins.js';
import { type Compiled, isData, mergeData, parseData, readBundle } from './bundle.js';
import { compileRego, readRegoFolder } from './compile.js';
import { evaluate, type Instance, PAGE_BYTES } from './evaluate.js';
import { DEFAULT_ENTRYPOINT, inputWith, toInput } from './input.js';
import { inputPathsIn } from './reads.js';
import { toAnswer } from './result.js';

export const MAX_MEMORY_PAGES = 16_384;

// The package's own types leave out its synchronous loader.
const opa: { loadPolicySync(wasm: Buffer, memory: object, builtins: object): Instance } = createRequire(
  import.meta.url,
)('@open-policy-agent/opa-wasm');

/** Runs a policy in this process: a Wasm module, a bundle, or Rego that is compiled first. */
export async function loadOpa(config: OpaConfig, path: string): Promise<Engine> {
  const { parts, compiled, rego } = await readPolicy(path, config.entrypoint ?? DEFAULT_ENTRYPOINT);
  const wasm = compiled.wasm as Buffer;
  let data: unknown = compiled.data;
  if (config.data) {
    const source = readSource(config.data, `policy-data${extname(config.data)}`, 'the data');
    const given = parseData(source.text, source.path);
    if (!isData(given)) throw policyError(source.path, 1, 'the data must be an object. Put it under a key.');
    data = mergeData(data, given);
    parts.push(source);
  }
  const makeInput = rego ? inputWith(inputPathsIn(rego)) : toInput;
  let time = 0;
  const builtins = createBuiltins(() => time);
  const instantiate = (): Instance => {
    const memory = { initial: Math.ceil(wasm.length / PAGE_BYTES) + 8, maximum: MAX_MEMORY_PAGES };
    const made = opa.loadPolicySync(wasm, memory, builtins);
    made.setData(data);
    return made;
  };
  let instance: Instance | undefined;
  try {
    instance = instantiate();
  } catch (error) {
    throw policyError(
      path,
      undefined,
      `this is not a policy that OPA compiled (${messageOf(error)}). Build it with "opa build -t wasm".`,
    );
  }
  refuseMissingBuiltins(path, instance, [...PACKAGE_BUILTINS, ...Object.keys(builtins)]);
  const entrypoint = chooseEntrypoint(path, Object.keys(instance.entrypoints), config.entrypoint);
  if (entrypoint !== DEFAULT_ENTRYPOINT)
    parts.push({ name: 'entrypoint.txt', content: Buffer.from(`${entrypoint}\n`) });

  return {
    name: 'opa',
    version: policyVersion(parts),
    decide(question) {
      time = question.time;
      try {
        instance ??= instantiate();
        return toAnswer(evaluate(instance, makeInput(question), entrypoint));
      } catch (error) {
        // An abort leaves the module's stack unwound only in part, and enough of them would break it.
        instance = undefined;
        return { allow: false, error: messageOf(error) };
      }
    },
    close: async () => {},
  };
}

interface Policy {
  readonly parts: PolicyPart[];
  readonly compiled: Compiled;
  /** All that was compiled, where that is at hand as text. */
  readonly rego?: readonly Source[];
}

async function readPolicy(path: string, entrypoint: string): Promise<Policy> {
  const compile = async (input: Parameters<typeof compileRego>[1]): Promise<Compiled> =>
    readBundle(await compileRego(path, input, entrypoint), path);
  if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) {
    const sources = readRegoFolder(path);
    if (sources.length === 0) throw policyError(path, undefined, 'this folder holds no .rego file. Check the path.');
    return { parts: [...sources], compiled: await compile(sources), rego: sources };
  }
  const content = readUserFile(path, 'the policy');
  if (content.toString('latin1', 0, 4) === '\0asm') {
    return { parts: [{ name: 'policy.wasm', content }], compiled: { wasm: content, data: {} } };
  }
  if (content[0] === 0x1f && content[1] === 0x8b) {
    const bundle = await readBundle(content, path);
    return { parts: [{ name: 'bundle.tar.gz', content }], compiled: bundle.wasm ? bundle : await compile(content) };
  }
  const source = toSource(path, 'policy.rego', content);
  return { parts: [source], compiled: await compile([source]), rego: [source] };
}

/** opa-wasm would notice a missing builtin only when a request reached it. */
function refuseMissingBuiltins(path: string, { wasmInstance, mem }: Instance, supplied: readonly string[]): void {
  const start = wasmInstance.exports.opa_json_dump(wasmInstance.exports.builtins());
  const memory = Buffer.from(mem.buffer);
  const needed = Object.keys(JSON.parse(memory.toString('utf8', start, memory.indexOf(0, start))));
  const missing = needed.filter((name) => !supplied.includes(name)).sort();
  if (missing.length === 0) return;
  throw policyError(
    path,
    undefined,
    `this policy calls ${missing.join(', ')}, which Wasm lacks. Do without, or run it in an OPA server and set policy.url.`,
  );
}

function chooseEntrypoint(path: string, available: string[], configured: string | undefined): string {
  const wanted = configured ?? (available.length === 1 ? (available[0] as string) : DEFAULT_ENTRYPOINT);
  if (available.includes(wanted)) return wanted;
  throw policyError(
    path,
    undefined,
    `this was not built with the entrypoint ${wanted}. Set policy.entrypoint. ${suggest(wanted, available)}`,
  );
}
