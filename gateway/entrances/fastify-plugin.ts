import type { FastifyInstance, FastifyPluginAsync } from 'fastify';
import fastifyPlugin from 'fastify-plugin';
import { type Config, loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { prepareEnforcer, startEnforcer } from '../enforcer.js';
import type { Passage } from '../gate.js';
import { onwardHeaders, replyHeaders } from '../onward.js';
import type { Headers } from '../request/headers.js';
import { readIncoming } from '../request/incoming.js';
import { enter } from './respond.js';

export interface CustosOptions {
  /** The configuration file. Its routes need no `upstream`. Default: `custos.yaml`. */
  readonly config?: string;
}

/** What Custos knows of a request that it let through. */
export interface CustosDecision {
  /** The id of the record. */
  readonly id: string;
  /** `deny` only on a route in observe mode. */
  readonly verdict: 'allow' | 'deny';
  readonly trace: string;
  readonly principal?:
    | {
        readonly iss: string;
        readonly sub: string;
        readonly roles: readonly string[];
        readonly claims: Readonly<Record<string, unknown>>;
      }
    | undefined;
  readonly session?: string | undefined;
  readonly device?: string | undefined;
  readonly risk?: number | undefined;
}

declare module 'fastify' {
  interface FastifyRequest {
    custos: CustosDecision;
  }
  interface FastifyInstance {
    /** `reload` reads the configuration and policy again, and tells whether the new version is in force. */
    custos: { reload(): Promise<boolean> };
  }
}

/** The application parses its own bodies, and needs these to do so. */
const FRAMING = ['content-length', 'transfer-encoding', 'connection', 'upgrade', 'expect'];

async function register(app: FastifyInstance, options: CustosOptions): Promise<void> {
  const read = (): Config => loadConfig(options.config ?? 'custos.yaml');
  const config = read();
  const settings = { config, read, logger: createLogger('gateway', config.logLevel) };
  const enforcer = await startEnforcer(settings, await prepareEnforcer(settings));
  const passages = new WeakMap<object, Passage>();

  app.decorate('custos', { reload: enforcer.reload });
  app.decorateRequest('custos', null as unknown as CustosDecision);
  app.addHook('onClose', () => enforcer.close());
  app.addHook('onRequest', async (request, reply) => {
    const { raw } = request;
    const passage = await enter(enforcer.gate, raw, reply.raw, (trust) => ({
      ...readIncoming(raw, raw.url ?? '', trust),
      via: 'fastify',
    }));
    const { id, judgement, refusal } = passage;
    if (refusal) return reply.code(refusal.status).headers(refusal.headers).send(refusal.body);

    const headers = onwardHeaders(judgement, id);
    for (const name of Object.keys(raw.headers))
      if (!FRAMING.includes(name) && !name.startsWith(':')) delete raw.headers[name];
    Object.assign(raw.headers, headers);
    const distinct = Object.entries(raw.headers).map(([name, value = []]) => [name, [value].flat()] as const);
    const rawHeaders = distinct.flatMap(([name, values]) => values.flatMap((value) => [name, value]));
    Object.defineProperties(raw, {
      rawHeaders: { value: rawHeaders },
      headersDistinct: { value: Object.fromEntries(distinct) },
    });
    const { identity } = judgement.authentication;
    const verdict = judgement.denial ? 'deny' : 'allow';
    const { principal, session, device } = identity ?? {};
    request.custos = { id, verdict, trace: judgement.trace.id, principal, session, device, risk: judgement.risk };
    reply.headers(replyHeaders(judgement, id, {}));
    passages.set(request, passage);
    return undefined;
  });
  app.addHook('onSend', async (request, reply) =>
    passages.get(request)?.exchange?.responded(reply.statusCode, reply.getHeaders() as Headers),
  );
}

/** Decides and records each request of a Fastify application, in its own process. Register it before the routes. */
export const custos: FastifyPluginAsync<CustosOptions> = fastifyPlugin(register, { name: 'custos', fastify: '5.x' });

export default custos;
