import { spawnSync } from 'node:child_process';
import { appendFileSync, mkdirSync, readFileSync } from 'node:fs';
import { availableParallelism, cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import { packageFile, VERSION } from '../core/version.js';
import type { Attempt, Form } from './benchmark.js';

const FILE = 'attempts.jsonl';

export interface Setting {
  readonly form: Form;
  readonly began: string;
  readonly hardware: { readonly cores: number; readonly processor: string; readonly memoryGiB: number };
  readonly software: Readonly<Record<string, string | undefined>>;
}

/** How one benchmark went. One that began and has no `seconds` was cut off. */
export interface Outcome {
  readonly attempts: Attempt[];
  seconds?: number;
  lack?: string;
  error?: string;
}

export interface Results {
  readonly setting: Setting;
  readonly benchmarks: Record<string, Outcome>;
}

type Line = { readonly benchmark: string; readonly attempt?: Attempt } & Omit<Outcome, 'attempts'>;

function outputOf(program: string, ...args: string[]): string | undefined {
  return (
    spawnSync(program, args, { encoding: 'utf8', cwd: packageFile('.'), timeout: 10_000 }).stdout?.trim() || undefined
  );
}

export function settingHere(form: Form): Setting {
  const version = (program: string): string | undefined => outputOf(program, '--version')?.match(/\d+\.[\d.]+/)?.[0];
  return {
    form,
    began: new Date().toISOString(),
    hardware: {
      cores: availableParallelism(),
      processor: cpus()[0]?.model ?? 'unknown',
      memoryGiB: Math.round(totalmem() / 2 ** 30),
    },
    software: {
      [process.platform]: release(),
      Node: process.versions.node,
      runc: version('runc'),
      CRIU: version('criu'),
      Custos: VERSION,
      commit: outputOf('git', 'describe', '--always', '--dirty'),
    },
  };
}

/** Begins a run's file, and gives the way to add to it. It has a line for each event, so a cut-off run keeps them. */
export function startJournal(folder: string, setting: Setting): (line: Line) => void {
  mkdirSync(folder, { recursive: true });
  appendFileSync(join(folder, FILE), `${JSON.stringify(setting)}\n`, { flag: 'wx' });
  return (line) => appendFileSync(join(folder, FILE), `${JSON.stringify(line)}\n`);
}

export function readJournal(folder: string): Results {
  // What follows the last line end is nothing, or a line that was cut short.
  const [first, ...lines] = readFileSync(join(folder, FILE), 'utf8').split('\n').slice(0, -1);
  const benchmarks: Record<string, Outcome> = {};
  for (const line of lines) {
    const { benchmark, attempt, ...rest } = JSON.parse(line) as Line;
    benchmarks[benchmark] ??= { attempts: [] };
    if (attempt) benchmarks[benchmark].attempts.push(attempt);
    Object.assign(benchmarks[benchmark], rest);
  }
  return { setting: JSON.parse(first ?? '') as Setting, benchmarks };
}
