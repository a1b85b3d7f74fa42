import { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import { type Readable, Transform } from 'node:stream';
import type { Dispatcher } from 'undici';
import { discardBody, hasBody, sendRefusal } from '../entrances/respond.js';
import type { Passage } from '../gate.js';
import type { RawResponse } from '../listener.js';
import { replyHeaders } from '../onward.js';
import { endToEnd, type Headers, joinRepeats } from '../request/headers.js';
import type { RawRequest } from '../request/incoming.js';
import { type Cause, causeOf, type ReportFailure } from './failure.js';
import type { Outgoing } from './outgoing.js';

/** How long a client may leave a reply unread. */
export const MAX_CLIENT_STALL_MS = 10 * 60_000;

const NOTHING = Buffer.alloc(0);

/** These may state a length, which undici then takes for a promise of a body. */
const isBodiless = (status: number): boolean => status === 204 || status === 304;

type Done = (error: Error | null, response: Dispatcher.ResponseData) => void;

/** One request on its way to the upstream and back. Both bodies stream, and neither side outlives the other. */
export class Forwarding {
  readonly outgoing: Outgoing;
  readonly #passage: Passage;
  readonly #request: RawRequest;
  readonly #response: ServerResponse;
  readonly #report: ReportFailure;
  readonly #signal = Object.assign(new EventEmitter(), { aborted: false });
  /** Fires when nothing has moved, either way, for the route's time limit. */
  readonly #watchdog: NodeJS.Timeout;
  #upload: Transform | undefined;
  #answer: Dispatcher.ResponseData | undefined;
  #stalledMs = 0;
  #relaying = false;
  #endless = false;

  constructor(passage: Passage, outgoing: Outgoing, request: RawRequest, response: RawResponse, report: ReportFailure) {
    this.outgoing = outgoing;
    this.#passage = passage;
    this.#request = request;
    this.#response = response as ServerResponse;
    this.#report = report;
    this.#watchdog = setTimeout(() => this.#onSilence(), outgoing.timeoutMs);
    response.on('close', () => this.#abort());
  }

  /** Sends the path and the body as they are: no URL parser and no body parser gets to change them. */
  send(headers: Headers, done: Done): void {
    const { upstream, method, path } = this.outgoing;
    const body = hasBody(this.#request) ? this.#startUpload() : null;
    // A fixed name keeps undici from reconnecting for each Host. The connector decides the real one.
    const options = { method, path, headers, body, signal: this.#signal, servername: 'upstream' };
    this.#passage.ruleset.upstreams.of(upstream).pool.request(options, (error, answer) => {
      if (error) this.fail(causeOf(error), error);
      else {
        this.#answer = answer;
        answer.body.on('error', (failure) => isBodiless(answer.statusCode) || this.fail(causeOf(failure), failure));
        // Fastify would refuse a status above 599. `relay` writes the real one.
        done(null, { ...answer, statusCode: 200 });
      }
    });
  }

  relay(): void {
    const { statusCode, headers: given, body, trailers } = this.#answer as Dispatcher.ResponseData;
    const { id, judgement, exchange } = this.#passage;
    const response = this.#response;
    if (this.#signal.aborted) return;
    const { 'content-length': length, ...headers } = endToEnd(given);
    const head = replyHeaders(judgement, id, headers);
    if (this.#request.httpVersionMajor === 2) joinRepeats(head);
    // The length goes last: Node re-encodes a Content-Disposition that follows it.
    if (length !== undefined) head['content-length'] = length;
    try {
      response.writeHead(statusCode, head);
    } catch (error) {
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      this.fail('upstream-invalid', error);
      return;
    }
    this.#relaying = true;
    this.#endless = /^text\/event-stream\b/i.test(String(given['content-type']));
    this.#moved();
    exchange?.responded(statusCode, head);
    if (isBodiless(statusCode)) {
      response.end();
      body.resume();
      return;
    }
    // A stream's head must not wait for its first byte. `flushHeaders` would write it as UTF-8.
    if (length === undefined && this.#request.httpVersionMajor === 1) response.write(NOTHING);
    response.on('drain', () => body.resume());
    body.on('data', (chunk: Buffer) => {
      this.#moved();
      exchange?.responseBody?.push(chunk);
      if (!response.write(chunk)) body.pause();
    });
    body.on('end', () => this.#end(trailers));
  }

  /** Answers for the upstream or, once its answer has begun, cuts the reply so that it cannot pass for whole. */
  fail(cause: Cause, error?: unknown): void {
    if (this.#signal.aborted) return;
    this.#abort();
    const refusal = this.#report(this.#passage, cause, error);
    if (this.#relaying) this.#response.destroy(new Error(cause));
    else sendRefusal(this.#request, this.#response, refusal);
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

  #end(trailers: Record<string, string>): void {
    try {
      if (Object.keys(trailers).length > 0) this.#response.addTrailers(endToEnd(trailers));
      this.#response.end();
    } catch (error) {
      this.fail('upstream-invalid', error);
    }
  }

  #moved(): void {
    this.#stalledMs = 0;
    if (!this.#signal.aborted) this.#watchdog.refresh();
  }

  #onSilence(): void {
    const body = this.#answer?.body;
    if (this.#relaying && (body?.isPaused() || body?.readableEnded)) {
      this.#stalledMs += this.outgoing.timeoutMs;
      if (this.#stalledMs < MAX_CLIENT_STALL_MS) this.#watchdog.refresh();
      else this.fail('client-timeout');
    } else if (!this.#endless) {
      const waitingForClient =
        !this.#relaying &&
        this.#upload?.readableFlowing &&
        !this.#upload.writableEnded &&
        this.#upload.readableLength === 0;
      this.fail(waitingForClient ? 'client-timeout' : 'upstream-timeout');
    }
  }

  #abort(): void {
    if (this.#signal.aborted) return;
    this.#signal.aborted = true;
    clearTimeout(this.#watchdog);
    if (!this.#answer || !(this.#answer.body.readableEnded || isBodiless(this.#answer.statusCode)))
      this.#signal.emit('abort');
    if (!this.#upload || this.#upload.readableEnded) return;
    this.#request.unpipe(this.#upload);
    this.#upload.destroy(new Error('the exchange is over'));
    discardBody(this.#request);
  }
}
