import { mkdtempSync, rmSync } from 'node:fs';
import { freemem } from 'node:os';
import { join } from 'node:path';
import { freeBytes } from '../core/durable.js';
import type { Stage } from '../rehearsal/stage.js';
import type { Attempts } from './attempts.js';
import type { Arms, Benchmark, Finding, Run, Values } from './benchmark.js';
import { everyTime, show, showSize, table } from './findings.js';
import { Containers, victimsLack } from './race/containers.js';
import { Defender } from './race/defender.js';
import { imagesIn, search } from './race/search.js';
import { holdOf, methodIn, play } from './race/trial.js';

/** Mebibytes, and their rounds. */
const SIZES: Record<Run['form'], readonly (readonly [number, number])[]> = {
  quick: [
    [64, 1],
    [256, 1],
  ],
  full: [
    [64, 7],
    [256, 7],
    [1024, 3],
    [4096, 3],
    [8192, 3],
  ],
};
const WINDOW_MS = 300_000;
const MAX_BARE_MIB = 1024;
const METHODS = { core: 'Embedded reader', criu: 'CRIU', bare: 'Bare `runc checkpoint`' };
/** With CRIU, on faster machines. */
const PAPER: Readonly<Record<number, string>> = {
  256: '175; 203 on its second host',
  1024: '437 on its second host',
  8192: '1,200 to capture a bare process',
};

/** Sealing takes many times as long as the hold and is no part of it, so each attempt has a worker that is ended first. */
async function held(stage: Stage, containers: Containers, memory: string, mebibytes: number): Promise<Values> {
  const settings = { memory, window: `${WINDOW_MS}ms` };
  const defender = new Defender(stage, containers, { first: settings, held: settings });
  try {
    const victim = await containers.start('held', mebibytes);
    // A worker's first capture also loads its code.
    await play({ name: 'first' }, await containers.start('first', 1), defender);
    await defender.account('first');
    const course = await play({ name: 'held' }, victim, defender, 2 * WINDOW_MS);
    const [incident] = (await defender.account('held', 'contained')).incidents;
    await defender.interrupt();
    if (!incident) throw new Error('the signal opened no incident');
    const artifacts = defender.artifactsOf(incident);
    const shortfall =
      incident.missing[0]?.reason ?? incident.collected.find(({ collector }) => collector === 'memory')?.notes[0];
    if (incident.missing.length > 0 || methodIn(artifacts) !== memory)
      throw new Error(`not a whole capture by ${memory}: ${shortfall}`);
    return { ...holdOf(incident, course, victim.steps()), ...(await search(artifacts, victim)) };
  } finally {
    await defender.stop();
    await containers.remove('held');
  }
}

async function bare(stage: Stage, containers: Containers, mebibytes: number): Promise<Values> {
  const folder = mkdtempSync(join(stage.folder, 'bare-'));
  try {
    const victim = await containers.start('held', mebibytes);
    await victim.attack();
    const began = performance.now();
    if (!(await containers.checkpoint(victim, join(folder, 'images')))) throw new Error('runc checkpoint failed');
    const holdMs = performance.now() - began;
    return { holdMs, ...(await search(imagesIn(join(folder, 'images')), victim)) };
  } finally {
    await containers.remove('held');
    rmSync(folder, { recursive: true, force: true });
  }
}

async function measure({ form, stage, interleave, keep }: Run): Promise<void> {
  const containers = new Containers(stage);
  for (const [mebibytes, rounds] of SIZES[form]) {
    const [series, bytes] = [showSize(mebibytes), mebibytes * 2 ** 20];
    const arms: Arms = {
      core: () => held(stage, containers, 'core', mebibytes),
      criu: () => held(stage, containers, 'criu', mebibytes),
      ...(mebibytes <= MAX_BARE_MIB && { bare: () => bare(stage, containers, mebibytes) }),
    };
    // The worker wants room for the capture and for its master.
    if (freemem() > 1.25 * bytes && freeBytes(stage.folder) > 2.25 * bytes) await interleave(series, rounds, arms);
    else
      keep({
        series,
        arm: 'not tried',
        round: 0,
        values: {},
        error: 'this machine has too little free memory or disk',
      });
  }
}

function report(attempts: Attempts): Finding[] {
  const sizes = SIZES.full.map(([mebibytes]) => mebibytes).filter((size) => attempts.of(showSize(size)).all.length > 0);
  const of = (size: number, arm: string): Attempts => attempts.of(showSize(size), arm);
  const methods = Object.entries(METHODS);
  return [
    table(
      ['Memory', ...methods.map(([, label]) => `${label}, ms`), 'Reader / CRIU', 'CRIU / bare', 'The paper, ms'],
      sizes.map((size) => [
        showSize(size),
        ...methods.map(([arm]) => show(of(size, arm).median('holdMs'))),
        show(of(size, 'core').ratio(of(size, 'criu'), 'holdMs'), 2),
        show(of(size, 'criu').ratio(of(size, 'bare'), 'holdMs'), 2),
        PAPER[size] ?? '',
      ]),
    ),
    everyTime(
      'Secret and connection, at any size',
      attempts.where(({ arm }) => arm in METHODS),
      (got) => got.secret && got.connection,
    ),
    {
      ...{ kind: 'lines', name: 'holds', title: 'The hold, by the size of the workload' },
      x: { label: 'Memory, MiB', log: true },
      y: { label: 'Frozen to released, ms', log: true },
      lines: methods.map(([arm, label]) => ({
        label: label.replaceAll('`', ''),
        points: sizes.flatMap((x) => {
          const hold = of(x, arm).median('holdMs');
          return hold ? { x, ...hold } : [];
        }),
      })),
    },
  ];
}

export const holds: Benchmark = {
  title: 'How long each memory method holds a container',
  lacks: victimsLack,
  measure,
  report,
};
