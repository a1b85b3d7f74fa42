import { AggregatorRegistry } from 'prom-client';
import type { Capturer, Sighting } from '../capture/capturer.js';
import { Asked, type FromSupervisor, STATUS_WAIT_MS, type Status, senderTo, type ToSupervisor } from './messages.js';

/** The other processes of this gateway, as one of them sees them. */
export class Siblings {
  readonly #send = senderTo<ToSupervisor>(process);
  readonly #gathered = new Asked<readonly Status[]>();
  readonly #own: (withMetrics: boolean) => Promise<Status>;
  readonly #untold: Sighting[] = [];

  constructor(capturer: Capturer, own: (withMetrics: boolean) => Promise<Status>) {
    this.#own = own;
    capturer.onSighting = (sighting) => {
      if (this.#untold.push(sighting) === 1)
        setImmediate(() => this.#send({ kind: 'sightings', sightings: this.#untold.splice(0) }));
    };
    process.on('message', (message: FromSupervisor) => {
      if (message.kind === 'sightings') for (const sighting of message.sightings) capturer.heed(sighting);
      else if (message.kind === 'gathered') this.#gathered.answer(message.id, message.statuses);
      else if (message.kind === 'report')
        own(message.withMetrics).then(
          (status) => this.#send({ kind: 'status', id: message.id, status }),
          () => {},
        );
    });
  }

  /** The writers that cannot record. Each is still given its share of the connections. */
  async unwritable(): Promise<string[]> {
    return (await this.#all(false)).flatMap(({ writer, logWritable }) => (logWritable ? [] : writer));
  }

  /** Each process's figures under its `writer`. They are not added up, or a restart would make a counter fall. */
  async metrics(): Promise<string> {
    const labelled = (await this.#all(true)).map(({ writer, metrics }) =>
      metrics.map((metric) => ({
        ...metric,
        values: metric.values.map((value) => ({ ...value, labels: { ...value.labels, writer } })),
      })),
    );
    return AggregatorRegistry.aggregate(labelled).metrics();
  }

  async #all(withMetrics: boolean): Promise<Status[]> {
    const others = this.#gathered.ask(STATUS_WAIT_MS * 2, (id) => this.#send({ kind: 'gather', id, withMetrics }));
    return [await this.#own(withMetrics), ...((await others) ?? [])];
  }
}
