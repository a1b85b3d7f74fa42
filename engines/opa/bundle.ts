import { gunzipSync } from 'node:zlib';
import { extract } from 'tar-stream';
import { parse as parseYaml } from 'yaml';
import { messageOf } from '../../core/errors.js';
import { decodeText, parseUserJson } from '../../core/text.js';
import { policyError } from '../source.js';

export const MAX_BUNDLE_BYTES = 256 * 1024 * 1024;

export type Data = Record<string, unknown>;

export interface Compiled {
  /** Absent in a bundle of Rego sources. */
  readonly wasm: Buffer | undefined;
  readonly data: Data;
}

/** Reads an OPA bundle in memory: its Wasm module, and each data file mounted at its folder. */
export async function readBundle(content: Buffer, path: string): Promise<Compiled> {
  const files = new Map<string, Buffer>();
  try {
    const archive = extract();
    archive.end(gunzipSync(content, { maxOutputLength: MAX_BUNDLE_BYTES }));
    for await (const entry of archive) {
      const chunks: Buffer[] = [];
      for await (const chunk of entry) chunks.push(chunk as Buffer);
      if (entry.header.type === 'file') files.set(entry.header.name.replace(/^\.?\/+/, ''), Buffer.concat(chunks));
    }
  } catch (error) {
    const cure = `Build it with "opa build -t wasm", and keep it under ${MAX_BUNDLE_BYTES} bytes unpacked.`;
    throw policyError(path, undefined, `this is not a readable bundle (${messageOf(error)}). ${cure}`);
  }
  let data: Data = {};
  for (const [name, bytes] of files) {
    const steps = name.split('/');
    if (!/^data\.(json|ya?ml)$/.test(steps.pop() as string)) continue;
    const value = parseData(decodeText(bytes, `${path}/${name}`), `${path}/${name}`);
    data = mergeData(
      data,
      steps.reduceRight((inner, step) => ({ [step]: inner }), value),
    ) as Data;
  }
  const modules = [...files.keys()].filter((name) => name.endsWith('.wasm'));
  if (modules.length > 1) throw policyError(path, undefined, 'this bundle has several Wasm modules. Build it as one.');
  return { wasm: files.get(modules[0] ?? ''), data };
}

export function parseData(text: string, path: string): unknown {
  if (!/\.ya?ml$/.test(path)) return parseUserJson(text, path);
  try {
    return parseYaml(text);
  } catch (error) {
    throw policyError(path, undefined, `${messageOf(error).split('\n')[0]} Correct the YAML.`);
  }
}

export function isData(value: unknown): value is Data {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** Where both have a value that is not an object, the later wins. */
export function mergeData(earlier: unknown, later: unknown): unknown {
  if (!isData(earlier) || !isData(later)) return later;
  const merged = new Map(Object.entries(earlier));
  for (const [key, value] of Object.entries(later)) merged.set(key, mergeData(merged.get(key), value));
  return Object.fromEntries(merged);
}
