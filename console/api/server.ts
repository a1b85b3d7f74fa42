import { Readable } from 'node:stream';
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from 'fastify';
import type { z } from 'zod';
import { bearerOf } from '../../core/secrets.js';
import type { TokenVerifier } from '../../core/tokens/tokens.js';
import type { Bytes } from '../../vault/seal.js';
import { identify, type Person } from '../access/people.js';
import { Refusal } from '../access/refusal.js';
import type { Custody } from '../custody.js';
import type { Desk } from '../desk.js';
import type { Witness } from '../witness/witness.js';
import { accessRoutes } from './access.js';
import { alarmRoutes } from './alarms.js';
import { caseRoutes } from './cases.js';
import { enrolmentRoutes } from './enrolment.js';
import { evidenceRoutes } from './evidence.js';
import { findingRoutes } from './findings.js';
import { openApi } from './openapi.js';
import { servePages } from './pages.js';
import type { Attempt, Refusals } from './refusals.js';
import { retentionRoutes } from './retention.js';
import type { Route } from './route.js';
import { signInRoutes } from './sign-in.js';

export const ROUTES: readonly Route[] = [
  ...accessRoutes,
  ...signInRoutes,
  ...caseRoutes,
  ...evidenceRoutes,
  ...findingRoutes,
  ...retentionRoutes,
  ...alarmRoutes,
  ...enrolmentRoutes,
];
export const MAX_BODY_BYTES = 16 * 1024;
const MAX_PARAMETER_LENGTH = 256;

/** Everything in evidence was written by an attacker, so no reply may be cached, sniffed or run. */
const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy': "default-src 'none'; frame-ancestors 'none'",
};

export interface ApiSettings {
  readonly custody: Custody;
  readonly witness: Witness;
  readonly desk: Desk;
  readonly issuers: TokenVerifier;
  readonly refusals: Refusals;
}

function parse<T>(schema: z.ZodType<T> | undefined, given: unknown): T | undefined {
  const result = schema?.safeParse(given);
  const [issue] = result?.error?.issues ?? [];
  if (issue) throw new Refusal(400, 'malformed', `${issue.path.join('.') || 'The body'}: ${issue.message}.`);
  return result?.data;
}

/** Waits for the first bytes, so that a failure before them is an answer and not a cut connection. */
async function begun(bytes: Bytes, failed: (error: unknown) => Promise<unknown>): Promise<Readable> {
  const chunks = bytes[Symbol.asyncIterator]();
  const first = await chunks.next();
  async function* all(): Bytes {
    try {
      for (let next = first; !next.done; next = await chunks.next()) yield next.value;
    } catch (error) {
      await failed(error);
      throw error;
    }
  }
  return Readable.from(all(), { objectMode: false }).once('close', () => void chunks.return?.().catch(() => {}));
}

/** The API. Once it is `ready`, its `routing` takes a server's requests. */
export function createApi({ custody, witness, desk, issuers, refusals }: ApiSettings): FastifyInstance {
  const people = new WeakMap<FastifyRequest, Person>();
  const app = fastify({
    bodyLimit: MAX_BODY_BYTES,
    exposeHeadRoutes: false,
    routerOptions: { maxParamLength: MAX_PARAMETER_LENGTH },
  });
  app.addHook('onRequest', async (_, reply) => void reply.headers(HEADERS));
  app.setNotFoundHandler((_, reply) =>
    reply.code(404).send({ rule: 'no-route', message: 'There is no such operation. See /openapi.json.' }),
  );
  servePages(app);
  const document = openApi(ROUTES);
  app.get('/openapi.json', async () => document);

  for (const route of ROUTES) {
    const attempt = (request: FastifyRequest): Attempt => ({
      action: route.action,
      person: people.get(request),
      source: request.socket.remoteAddress ?? '',
      given: {
        incident: (request.body as Attempt['given'] | null | undefined)?.incident,
        ...(request.params as object),
      },
    });
    app.route({
      method: route.method,
      url: route.path.replace(/\{(\w+)\}/g, ':$1'),
      async onRequest(request) {
        if (!route.anonymous)
          people.set(request, await identify(custody, issuers, bearerOf(request.headers.authorization)));
      },
      async handler(request, reply) {
        const [params, body] = [parse(route.params, request.params), parse(route.body, request.body)];
        const answer = await route.handle({
          custody,
          witness,
          desk,
          person: people.get(request) as Person,
          params,
          query: parse(route.query, request.query),
          body,
        });
        if ('json' in answer) return reply.code(answer.status ?? 200).send(answer.json);
        const stream = await begun(answer.bytes, (error) => refusals.answer(error, attempt(request)));
        return reply.type('application/octet-stream').headers(answer.headers).send(stream);
      },
      async errorHandler(error, request, reply: FastifyReply) {
        const { status, rule, message } = await refusals.answer(error, attempt(request));
        if (status === 401) reply.header('www-authenticate', 'Bearer');
        return reply.code(status).type('application/json').send({ rule, message });
      },
    });
  }
  return app;
}
