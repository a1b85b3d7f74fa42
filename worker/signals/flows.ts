export const MAX_FLOWS = 1000;
export const MAX_FLOW_BYTES = 512 * 1024;

interface Flow {
  readonly instance: string;
  readonly line: Buffer;
  kept: boolean;
}

/** Each workload's latest flow records, as the detector wrote them, for its next capture. */
export class Flows {
  readonly #byWorkload = new Map<string, { flows: Flow[]; bytes: number }>();

  add(workload: string, instance: string, raw: Buffer): void {
    const recent = this.#byWorkload.get(workload) ?? { flows: [], bytes: 0 };
    const line = Buffer.concat([raw, Buffer.from('\n')]);
    this.#byWorkload.set(workload, recent);
    recent.flows.push({ instance, line, kept: false });
    recent.bytes += line.length;
    while (recent.flows.length > MAX_FLOWS || recent.bytes > MAX_FLOW_BYTES)
      recent.bytes -= recent.flows.shift()?.line.length ?? 0;
  }

  /** All of one instance. */
  of(workload: string, instance: string): Buffer[] {
    return this.#pick(workload, (flow) => flow.instance === instance);
  }

  /** Those that no incident has yet. Requests are captured every second, and would keep the same ones over and over. */
  takeNew(workload: string): Buffer[] {
    return this.#pick(workload, (flow) => !flow.kept);
  }

  #pick(workload: string, test: (flow: Flow) => boolean): Buffer[] {
    const picked = this.#byWorkload.get(workload)?.flows.filter(test) ?? [];
    for (const flow of picked) flow.kept = true;
    return picked.map(({ line }) => line);
  }
}
