import type { ServerResponse } from 'node:http';
import { type Readable, Transform } from 'node:stream';
import type { Dispatcher } from 'undici';
import type { HeaderMap } from '../../engines/engine.js';
import { discardBody, hasBody, sendRefusal } from '../entrances/respond.js';
import type { Passage } from '../gate.js';
import type { RawResponse } from '../listener.js';
import { replyHeaders } from '../onward.js';
import { endToEnd, joinRepeats } from '../request/headers.js';
import type { RawRequest } from '../request/incoming.js';
import { type Cause, causeOf, type ReportFailure } from './failure.js';
import type { Outgoing } from './outgoing.js';

/** How long a client may leave a reply unread. */
export const MAX_CLIENT_STALL_MS = 10 * 60_000;

const NOTHING = Buffer.alloc(0);

/** These may state a length, which undici then takes for a promise of a body. */
const isBodiless = (status: number): boolean => status === 204 || status === 304;

const isLength = (name: string): boolean => name === 'content-length';

type Controller = Dispatcher.DispatchController;

/** One request on its way to the upstream and back. Both bodies stream, and neither side outlives the other. */
export class Forwarding implements Dispatcher.DispatchHandler {
  readonly #passage: Passage;
  readonly #outgoing: Outgoing;
  readonly #request: RawRequest;
  readonly #response: ServerResponse;
  readonly #report: ReportFailure;
  /** Fires when nothing has moved, either way, for the route's time limit. */
  readonly #watchdog: NodeJS.Timeout;
  #controller: Controller | undefined;
  #upload: Transform | undefined;
  /** How far the upstream's answer has come. */
  #answer: 'awaited' | 'relaying' | 'ended' = 'awaited';
  /** The bytes of it that are still due, where it stated a length. */
  #due = Number.POSITIVE_INFINITY;
  #lastChunk: Buffer | undefined;
  #stalledMs = 0;
  #endless = false;
  #over = false;

  constructor(passage: Passage, outgoing: Outgoing, request: RawRequest, response: RawResponse, report: ReportFailure) {
    this.#passage = passage;
    this.#outgoing = outgoing;
    this.#request = request;
    this.#response = response as ServerResponse;
    this.#report = report;
    this.#watchdog = setTimeout(() => this.#onSilence(), outgoing.timeoutMs);
    response.on('close', () => this.#abort());
  }

  /**
   * Sends the path and the body as they are: no URL parser and no body parser gets to change them.
   * Every upstream hit has a record of its own, so nothing is tried twice.
   */
  send(): void {
    const { upstream, method, path, headers } = this.#outgoing;
    const body = hasBody(this.#request) ? this.#startUpload() : null;
    // A fixed name keeps undici from reconnecting for each Host. The connector decides the real one.
    // Nothing is pipelined, so `blocking` would be work for nothing.
    const options = { method, path, headers, body, servername: 'upstream', blocking: false };
    this.#passage.ruleset.upstreams.of(upstream).pool.dispatch(options, this);
  }

  onRequestStart(controller: Controller): void {
    this.#controller = controller;
    if (this.#over) this.#cancel();
  }

  onResponseStart(_: Controller, status: number, given: HeaderMap): void {
    if (status < 200 || this.#over) return;
    const { id, judgement, exchange } = this.#passage;
    const response = this.#response;
    const length = given['content-length'];
    const head = replyHeaders(judgement, id, endToEnd(given, isLength));
    if (this.#request.httpVersionMajor === 2) joinRepeats(head);
    // The length goes last: Node re-encodes a Content-Disposition that follows it.
    if (length !== undefined) head['content-length'] = length;
    try {
      response.writeHead(status, head);
    } catch (error) {
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      this.#fail('upstream-invalid', error);
      return;
    }
    this.#answer = 'relaying';
    this.#endless = /^text\/event-stream\b/i.test(String(given['content-type']));
    this.#moved();
    exchange?.responded(status, head);
    if (isBodiless(status)) this.#end();
    else if (length !== undefined) this.#due = Number(length);
    // A stream's head must not wait for its first byte. `flushHeaders` would write it as UTF-8.
    else if (this.#request.httpVersionMajor === 1) response.write(NOTHING);
  }

  onResponseData(controller: Controller, chunk: Buffer): void {
    if (this.#answer !== 'relaying' || this.#over || chunk.length === 0) return;
    this.#passage.exchange?.responseBody?.push(chunk);
    this.#due -= chunk.length;
    // The end follows at once, and one call for both costs Node less than two.
    if (this.#due === 0) this.#lastChunk = chunk;
    else {
      this.#moved();
      if (this.#response.write(chunk)) return;
      controller.pause();
      this.#response.once('drain', () => controller.resume());
    }
  }

  onResponseEnd(_: Controller, trailers: HeaderMap): void {
    if (this.#answer === 'relaying' && !this.#over) this.#end(trailers);
  }

  onResponseError(_: Controller, error: Error): void {
    if (this.#answer !== 'ended') this.#fail(causeOf(error), error);
  }

  /** Answers for the upstream or, once its answer has begun, cuts the reply so that it cannot pass for whole. */
  #fail(cause: Cause, error?: unknown): void {
    if (this.#over) return;
    this.#abort();
    const refusal = this.#report(this.#passage, cause, error);
    if (this.#answer === 'awaited') sendRefusal(this.#request, this.#response, refusal);
    else this.#response.destroy(new Error(cause));
  }

  #startUpload(): Readable {
    const tap = this.#passage.exchange?.requestBody;
    // The client holds its body back until now, so a denied upload costs nothing.
    if (this.#request.headers.expect !== undefined) this.#response.writeContinue();
    this.#upload = new Transform({
      transform: (chunk: Buffer, _, done) => {
        this.#moved();
        tap?.push(chunk);
        done(null, chunk);
      },
    });
    return this.#request.pipe(this.#upload.on('error', () => {}));
  }

  #end(trailers: HeaderMap = {}): void {
    this.#answer = 'ended';
    try {
      if (Object.keys(trailers).length > 0) this.#response.addTrailers(endToEnd(trailers));
      this.#response.end(this.#lastChunk);
    } catch (error) {
      this.#fail('upstream-invalid', error);
    }
  }

  #moved(): void {
    this.#stalledMs = 0;
    if (!this.#over) this.#watchdog.refresh();
  }

  #onSilence(): void {
    if (this.#answer === 'ended' || this.#controller?.paused) {
      this.#stalledMs += this.#outgoing.timeoutMs;
      if (this.#stalledMs < MAX_CLIENT_STALL_MS) this.#watchdog.refresh();
      else this.#fail('client-timeout');
    } else if (!this.#endless) {
      const waitingForClient =
        this.#answer === 'awaited' &&
        this.#upload?.readableFlowing &&
        !this.#upload.writableEnded &&
        this.#upload.readableLength === 0;
      this.#fail(waitingForClient ? 'client-timeout' : 'upstream-timeout');
    }
  }

  #cancel(): void {
    this.#controller?.abort(new Error('the exchange is over'));
  }

  #abort(): void {
    if (this.#over) return;
    this.#over = true;
    clearTimeout(this.#watchdog);
    if (this.#answer !== 'ended') this.#cancel();
    if (!this.#upload || this.#upload.readableEnded) return;
    this.#request.unpipe(this.#upload);
    this.#upload.destroy(new Error('the exchange is over'));
    discardBody(this.#request);
  }
}
