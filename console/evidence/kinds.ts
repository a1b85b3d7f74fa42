/** Whether an artifact holds a workload's memory. */
export function isMemory(artifact: string): boolean {
  return /^(core\.\d+|checkpoint\.tar)$/.test(artifact);
}
