import { z } from 'zod';
import { content } from '../../core/openapi.js';
import { VERSION } from '../../core/version.js';
import { genericSignal } from '../signals/generic.js';
import { holdRequest } from './holds.js';

const outcome = z.object({
  outcome: z
    .enum([
      'stored',
      'acted',
      'merged',
      'no-rule',
      'host',
      'no-target',
      'unknown-target',
      'ambiguous-target',
      'replaced',
      'expired',
    ])
    .describe('"stored" means that it is kept, and still to be handled.'),
  signal: z.string().optional().describe('The id of its record.'),
  incident: z.string().optional(),
  reason: z.string().optional(),
});

const holdAnswer = z.object({
  proceed: z.literal(true).describe('The hold is over, whatever it got.'),
  incident: z.string(),
  workload: z.string(),
  status: z.enum(['complete', 'partial', 'failed']).describe('What the capture got. Sealing may still be under way.'),
  contained: z.boolean(),
});

const problem = z.object({ error: z.string(), message: z.string() });
const foreign = z.looseObject({});

interface Operation {
  readonly id: string;
  readonly summary: string;
  readonly body: z.ZodType;
  readonly answer: readonly [status: number, description: string, schema: z.ZodType];
  readonly refusals?: Record<number, string>;
  readonly parameters?: readonly object[];
}

function post({ id, summary, body, answer: [status, description, schema], refusals, parameters }: Operation): object {
  const all = {
    400: 'The body cannot be used.',
    401: 'No token or certificate that this endpoint knows.',
    413: 'The body is too long.',
    ...refusals,
  };
  const responses = Object.entries(all).map(([code, why]) => [code, { description: why, content: content(problem) }]);
  return {
    post: {
      operationId: id,
      summary,
      parameters,
      requestBody: { required: true, content: content(body) },
      responses: { [status]: { description, content: content(schema) }, ...Object.fromEntries(responses) },
    },
  };
}

const TOO_MANY = { 429: 'Over the rate. Try again.' };

/** The worker's API, with its request bodies made from the schemas that check them. */
export function openApi(): object {
  const review = {
    summary: 'Review the deletion or eviction of a pod',
    body: foreign,
    answer: [200, 'An AdmissionReview.', foreign],
  } as const;
  return {
    openapi: '3.1.0',
    info: { title: 'Custos worker', version: VERSION },
    security: [{ bearer: [] }, { query: [] }, { certificate: [] }],
    components: {
      securitySchemes: {
        bearer: { type: 'http', scheme: 'bearer' },
        query: { type: 'apiKey', in: 'query', name: 'token' },
        certificate: { type: 'mutualTLS' },
      },
    },
    paths: {
      '/v1/holds': post({
        id: 'hold',
        summary: 'Capture a workload, and return when it may be destroyed',
        body: holdRequest,
        answer: [200, 'Go ahead.', holdAnswer],
        parameters: [
          {
            name: 'Idempotency-Key',
            in: 'header',
            schema: { type: 'string' },
            description: 'A retry with the same key gets the same answer.',
          },
        ],
        refusals: {
          403: 'An action that playbooks may not ask for.',
          404: 'Nothing by that name runs here, so there is nothing to wait for.',
          409: 'Several instances match, or the one that does may not be held. Nothing was captured.',
          422: 'The key came with another request before.',
          ...TOO_MANY,
          503: 'The worker could not look, or is stopping. Nothing was captured: try again.',
        },
      }),
      '/v1/signals': post({
        id: 'signal',
        summary: 'Report a risk or a finding',
        body: genericSignal,
        answer: [202, 'It is stored.', outcome],
        refusals: TOO_MANY,
      }),
      '/v1/signals/falco': post({
        id: 'falco',
        summary: 'Take an alert from Falco or falcosidekick',
        body: foreign,
        answer: [202, 'It is stored.', outcome],
        refusals: TOO_MANY,
      }),
      '/v1/admission': post({ id: 'admission', ...review }),
      '/v1/admission/{token}': post({
        id: 'admissionWithToken',
        ...review,
        parameters: [{ name: 'token', in: 'path', required: true, schema: { type: 'string' } }],
      }),
    },
  };
}
