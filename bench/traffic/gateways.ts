import type { ChildProcess } from 'node:child_process';
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { packageFile } from '../../core/version.js';
import { BATCH_MS } from '../../gateway/capture/outbox.js';
import type { Stage } from '../../rehearsal/stage.js';
import type { Values } from '../benchmark.js';
import type { Orders } from '../subject.js';
import { AUDIENCE, type Callers, ISSUER, REFUNDS } from './callers.js';
import { type Load, replyOf } from './load.js';
import { startProgram } from './servers.js';

/** V8 would shrink the heap of a gateway that waits for its turn. These keep it as it is under a steady load. */
const KEEP_HEAP = ['--no-memory-reducer', '--min-semi-space-size=16'];

const example = (name: string): string => packageFile(`examples/${name}`);

export const POLICIES = {
  OPA: { engine: 'opa', path: example('opa/policy.rego') },
  Casbin: { engine: 'casbin', model: example('casbin/model.conf'), path: example('casbin/policy.csv') },
  Cedar: { engine: 'cedar', path: example('cedar/policy.cedar') },
};
export type EngineLabel = keyof typeof POLICIES;
export const ENGINES = Object.keys(POLICIES) as EngineLabel[];

const VARIANTS = {
  written: {},
  synced: { durability: 'synced' },
  /** For Cedar, whose policy then reads the path in a way that leaves no answer to be used again. */
  asked: { rule: 'forbid (principal, action, resource) when { ["/closed"].contains(context.path) };' },
  targeted: { capture: [{ when: { path: '/orders/*/refund' }, tier: 'targeted' }] },
};
export type Variant = keyof typeof VARIANTS;
/** The `written` gateway also serves with recording off. */
export type Mode = Variant | 'unrecorded';

export interface Setting {
  readonly stage: Stage;
  readonly callers: Callers;
  readonly upstream: string;
}

function writeConfig({ stage, callers, upstream }: Setting, engine: EngineLabel, variant: Variant): string {
  const { durability, capture, rule }: { durability?: string; capture?: object[]; rule?: string } = VARIANTS[variant];
  const file = join(mkdtempSync(join(stage.folder, 'gateway-')), 'custos.json');
  const path = rule ? `${file}.cedar` : POLICIES[engine].path;
  if (rule) writeFileSync(path, readFileSync(POLICIES[engine].path, 'utf8') + rule);
  const config = {
    gateway: { listen: 0, durability },
    // Small enough for segments to close, and be compressed, while a short load lasts.
    log: { segmentSize: '8MiB' },
    queue: { maxBytes: '4GiB' },
    identity: { issuers: [{ issuer: ISSUER, audience: AUDIENCE, jwks: callers.jwksFile }] },
    policy: { ...POLICIES[engine], path },
    routes: [{ path: '/*', upstream, capture }],
  };
  writeFileSync(file, JSON.stringify(config));
  return file;
}

/** The gateways of one engine, in one process on the subject's core. */
export class Gateways {
  readonly #child: ChildProcess;
  readonly #variants: readonly Variant[];
  #urls: readonly string[] = [];

  static async start(setting: Setting, engine: EngineLabel, variants: readonly Variant[]): Promise<Gateways> {
    const files = variants.map((variant) => writeConfig(setting, engine, variant));
    const command = [
      process.execPath,
      ...KEEP_HEAP,
      fileURLToPath(new URL('../subject.js', import.meta.url)),
      ...files,
    ];
    const child = startProgram(setting.stage, 'subject', command, ['ignore', 'inherit', 'inherit', 'ipc']);
    const gateways = new Gateways(child, variants);
    gateways.#urls = await replyOf(child);
    return gateways;
  }

  private constructor(child: ChildProcess, variants: readonly Variant[]) {
    this.#child = child;
    this.#variants = variants;
  }

  get url(): string {
    return this.#urls[0] as string;
  }

  order<Name extends keyof Orders>(
    name: Name,
    ...given: Parameters<Orders[Name]>
  ): Promise<Awaited<ReturnType<Orders[Name]>>> {
    const reply = replyOf<Awaited<ReturnType<Orders[Name]>>>(this.#child);
    this.#child.send([name, ...given], () => {});
    return reply;
  }

  /** The processor time of the work that a load leaves behind is added to its duration. */
  async measure(load: Load, duration: number, mode: Mode): Promise<Values> {
    const recording = mode !== 'unrecorded';
    const index = this.#variants.indexOf(recording ? mode : 'written');
    const before = await this.order('begin', recording);
    const { requests, seconds, p99 } = await load(this.#urls[index] as string, duration);
    const after = await this.order('finish', [index, mode === 'targeted' ? BATCH_MS + 100 : 0]);
    if (after.decisions < requests || after.dropped > 0)
      throw new Error(
        `${requests} requests had ${after.decisions} decisions, and ${after.dropped} things were dropped`,
      );
    const share = after.targeted / after.decisions;
    if (Math.abs(share - (mode === 'targeted' ? REFUNDS : 0)) > 0.04)
      throw new Error(`a share of ${share} was targeted`);
    return {
      requests,
      rate: requests / (seconds + (after.settled - after.atEnd) / 1e6),
      p99,
      cpu: (after.settled - before) / requests,
      busy: (after.atEnd - before) / 1e6 / seconds,
      stored: after.stored,
    };
  }
}
