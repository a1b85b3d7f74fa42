import fastify, { type FastifyError, type FastifyReply, type FastifyRequest } from 'fastify';
import type { Logger } from '../../core/logger.js';
import { bearerOf, sameSecret } from '../../core/secrets.js';
import type { Evaluation } from '../../engines/engine.js';
import type { Gate } from '../gate.js';
import type { Handlers } from '../listener.js';
import { DECISION_HEADER, UNRECORDED } from '../refusal.js';
import { unreadable } from '../request/incoming.js';
import { plainAddress } from '../request/proxies.js';
import { batchSchema, describeIssue, parseEvaluation, toIncoming } from './authzen-request.js';
import { refuseUnreadable } from './respond.js';

export const MAX_BODY_BYTES = 256 * 1024;
const BODY_TIMEOUT_MS = 30_000;
const SINGLE = '/access/v1/evaluation';
const BATCH = '/access/v1/evaluations';

interface Result {
  readonly decision: boolean;
  readonly context: { id?: string; reason?: string | undefined; error?: { status: number; message: string } };
}

/** A fault of the call itself, which AuthZEN answers with a status and a message. */
class CallError extends Error {
  readonly statusCode: number;

  constructor(statusCode: number, message: string) {
    super(message);
    this.statusCode = statusCode;
  }
}

/** The OpenID AuthZEN Authorization API 1.0, for callers with a token. `ownUrl` is where it listens. */
export async function createAuthzen(gate: Gate, ownUrl: string, logger: Logger): Promise<Handlers> {
  const app = fastify({ bodyLimit: MAX_BODY_BYTES });
  const callers = new WeakMap<FastifyRequest, string>();

  const authenticate = async (request: FastifyRequest): Promise<void> => {
    const token = bearerOf(request.headers.authorization) ?? '';
    const known = Object.entries(gate.ruleset.config.gateway?.authzen?.callers ?? {});
    const [caller] = known.filter(([, secret]) => sameSecret(token, secret)).map(([name]) => name);
    if (caller === undefined) throw new CallError(401, 'give a token from gateway.authzen.callers as a bearer token');
    callers.set(request, caller);
  };

  const evaluate = async (request: FastifyRequest, evaluation: Evaluation): Promise<Result> => {
    const peer = plainAddress(request.socket.remoteAddress);
    const passage = await gate.pass(() =>
      toIncoming(evaluation, callers.get(request) as string, peer, request.headers.traceparent),
    );
    passage.finish();
    if (passage.id === UNRECORDED) throw new CallError(503, 'the decision cannot be recorded, so none is given');
    return {
      decision: !passage.refusal,
      context: { id: passage.id, reason: passage.refusal && passage.judgement.denial?.kind },
    };
  };

  const single = async (request: FastifyRequest, reply: FastifyReply): Promise<Result> => {
    const evaluation = parseEvaluation(request.body);
    if (typeof evaluation === 'string') throw new CallError(400, evaluation);
    const result = await evaluate(request, evaluation);
    reply.header(DECISION_HEADER, result.context.id);
    return result;
  };

  const batch = async (request: FastifyRequest, reply: FastifyReply): Promise<Result | { evaluations: Result[] }> => {
    const parsed = batchSchema.safeParse(request.body);
    if (!parsed.success) throw new CallError(400, describeIssue(parsed.error));
    const { evaluations: items, options, ...defaults } = parsed.data;
    if (items.length === 0) return single(request, reply);
    const stopAt = { execute_all: undefined, deny_on_first_deny: false, permit_on_first_permit: true }[
      options.evaluations_semantic
    ];
    const evaluations: Result[] = [];
    for (const item of items) {
      const evaluation = parseEvaluation({ ...defaults, ...item });
      const result =
        typeof evaluation === 'string'
          ? { decision: false, context: { error: { status: 400, message: evaluation } } }
          : await evaluate(request, evaluation);
      evaluations.push(result);
      if (result.decision === stopAt) break;
    }
    return { evaluations };
  };

  app.addHook('onRequest', async (request, reply) => {
    request.raw.setTimeout(BODY_TIMEOUT_MS);
    const id = request.headers['x-request-id'];
    if (id !== undefined) reply.header('x-request-id', id);
  });
  app.post(SINGLE, { onRequest: authenticate }, single);
  app.post(BATCH, { onRequest: authenticate }, batch);
  app.get('/.well-known/authzen-configuration', async () => {
    const base = (gate.ruleset.config.gateway?.authzen?.url?.href ?? ownUrl).replace(/\/$/, '');
    return {
      policy_decision_point: base,
      access_evaluation_endpoint: base + SINGLE,
      access_evaluations_endpoint: base + BATCH,
    };
  });
  app.setErrorHandler(async (error: FastifyError, request, reply) => {
    const status = error.statusCode ?? 500;
    if (status === 500) logger.error({ err: error }, 'an AuthZEN call failed inside the gateway');
    if (status === 401) {
      const refused = { status, problem: 'the caller is not authenticated' };
      const passage = await gate.pass(() => ({
        ...unreadable(request.socket, request.method, request.url, refused),
        via: 'authzen',
      }));
      passage.finish();
      reply.headers({ 'www-authenticate': 'Bearer', [DECISION_HEADER]: passage.id });
    }
    const message =
      error instanceof CallError
        ? error.message
        : status === 500
          ? 'internal error'
          : `the body must be JSON of at most ${MAX_BODY_BYTES} bytes`;
    return reply
      .code(status)
      .type('text/plain; charset=utf-8')
      .header('x-content-type-options', 'nosniff')
      .send(message);
  });
  await app.ready();
  return {
    request: app.routing,
    clientError: (error, socket) => void refuseUnreadable(gate, error, socket).catch(() => socket.destroy()),
  };
}
