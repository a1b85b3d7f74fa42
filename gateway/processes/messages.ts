// What passes between the processes of one gateway, by way of their supervisor.
import type { Sighting } from '../capture/capturer.js';

export interface Status {
  readonly writer: string;
  readonly logWritable: boolean;
  /** prom-client's JSON form, if it was asked for. */
  readonly metrics: readonly { readonly values: readonly { readonly labels: object }[] }[];
}

export type ToSupervisor =
  | { readonly kind: 'sightings'; readonly sightings: readonly Sighting[] }
  | { readonly kind: 'gather'; readonly id: number; readonly withMetrics: boolean }
  | { readonly kind: 'status'; readonly id: number; readonly status: Status };

export type FromSupervisor =
  | { readonly kind: 'sightings'; readonly sightings: readonly Sighting[] }
  | { readonly kind: 'report'; readonly id: number; readonly withMetrics: boolean }
  | { readonly kind: 'gathered'; readonly id: number; readonly statuses: readonly Status[] };

/** How long a process may take to give its status before it is left out. */
export const STATUS_WAIT_MS = 2000;
export const MAX_UNSENT_MESSAGES = 1000;

interface End {
  readonly connected: boolean;
  send?(message: object, done: (error: Error | null) => void): boolean;
}

/** Sends without ever throwing. For a process that has stopped reading, only so much is kept. */
export function senderTo<Message extends object>(end: End): (message: Message) => void {
  let unsent = 0;
  return (message) => {
    if (!end.connected || unsent >= MAX_UNSENT_MESSAGES) return;
    unsent += 1;
    end.send?.(message, () => {
      unsent -= 1;
    });
  };
}

/** Questions that wait for their answers. */
export class Asked<Answer> {
  readonly #waiting = new Map<number, (answer: Answer | undefined) => void>();
  #lastId = 0;

  /** Gives undefined where no answer comes in time. */
  ask(limitMs: number, send: (id: number) => void): Promise<Answer | undefined> {
    const id = ++this.#lastId;
    const timer = setTimeout(() => this.answer(id, undefined), limitMs);
    const answered = new Promise<Answer | undefined>((resolve) => this.#waiting.set(id, resolve));
    send(id);
    return answered.finally(() => clearTimeout(timer));
  }

  answer(id: number, answer: Answer | undefined): void {
    this.#waiting.get(id)?.(answer);
    this.#waiting.delete(id);
  }
}
