export const PAGE_BYTES = 65_536;
const [ALLOWED, DENIED] = ['[{"result":true}]', '[{"result":false}]'];

/** The part of opa-wasm's loaded policy that is used here. */
export interface Instance {
  readonly entrypoints: Record<string, number>;
  readonly minorVersion?: number;
  readonly dataAddr: number;
  readonly dataHeapPtr: number;
  readonly mem: { readonly buffer: ArrayBuffer; grow(pages: number): void };
  readonly wasmInstance: {
    readonly exports: {
      builtins(): number;
      opa_json_dump(address: number): number;
      opa_eval(...words: number[]): number;
    };
  };
  setData(data: unknown): void;
  evaluate(input: unknown, entrypoint: string): { result: unknown }[];
}

const views = new WeakMap<Instance, Buffer>();

/** Growing the memory empties the views of it. */
function memoryOf(instance: Instance): Buffer {
  if (!views.get(instance)?.length) views.set(instance, Buffer.from(instance.mem.buffer));
  return views.get(instance) as Buffer;
}

/** A rule's value. opa-wasm's own `evaluate` makes the same call, but spends longer on encoders and copies than the policy takes. */
export function evaluate(instance: Instance, input: object, entrypoint: string): unknown {
  const { minorVersion = 0, dataAddr, dataHeapPtr: start, wasmInstance, entrypoints } = instance;
  if (minorVersion < 2) return instance.evaluate(input, entrypoint)[0]?.result;
  const text = JSON.stringify(input);
  const lacking = start + text.length * 3 - memoryOf(instance).length;
  if (lacking > 0) instance.mem.grow(Math.ceil(lacking / PAGE_BYTES));
  const length = memoryOf(instance).write(text, start);
  const at = wasmInstance.exports.opa_eval(
    0,
    entrypoints[entrypoint] as number,
    dataAddr,
    start,
    length,
    start + length,
    0,
  );
  const memory = memoryOf(instance);
  let end = at;
  while (memory[end]) end++;
  const results = memory.toString('utf8', at, end);
  return results === ALLOWED || results === DENIED ? results === ALLOWED : JSON.parse(results)[0]?.result;
}
