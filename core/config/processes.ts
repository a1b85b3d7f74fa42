import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { parsed } from './values.js';

export const MAX_GATEWAY_PROCESSES = 64;

export const processCount = parsed(`Give a number from 1 to ${MAX_GATEWAY_PROCESSES}, or auto.`, (given) => {
  if (given === 'auto') return 'auto' as const;
  return /^[1-9]\d*$/.test(given) && Number(given) <= MAX_GATEWAY_PROCESSES ? Number(given) : undefined;
});

/** A container's processor limit, in cores, under either version of cgroups. Node 20 does not heed it. */
function quotaIn(cgroups: string): number | undefined {
  for (const files of [['cpu.max'], ['cpu/cpu.cfs_quota_us', 'cpu/cpu.cfs_period_us']]) {
    try {
      const text = files.map((file) => readFileSync(`${cgroups}/${file}`, 'utf8')).join(' ');
      const [quota = 0, period = 0] = text.split(/\s+/).map(Number);
      return quota > 0 && period > 0 ? Math.ceil(quota / period) : undefined;
    } catch {}
  }
  return undefined;
}

export function countProcesses(setting: number | 'auto', cgroups = '/sys/fs/cgroup'): number {
  if (setting !== 'auto') return setting;
  return Math.min(availableParallelism(), quotaIn(cgroups) ?? Number.POSITIVE_INFINITY, MAX_GATEWAY_PROCESSES);
}

/** The configuration as the nth gateway process runs by it, counted from 1. The first keeps the name of a lone gateway. */
export function asProcess<Named extends { readonly replica?: string | undefined }>(config: Named, nth: number): Named {
  if (nth === 1) return config;
  return { ...config, replica: config.replica === undefined ? `p${nth}` : `${config.replica}-p${nth}` };
}
