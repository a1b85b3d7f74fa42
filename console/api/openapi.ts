import { z } from 'zod';
import { content, jsonSchema } from '../../core/openapi.js';
import { VERSION } from '../../core/version.js';
import type { Route } from './route.js';

export const problemSchema = z.strictObject({ rule: z.string(), message: z.string() });

function operationOf({ operation, summary, anonymous, params, query, body, replies }: Route): object {
  const parametersIn = (place: 'path' | 'query', given: z.ZodType | undefined): object[] =>
    Object.entries((given && jsonSchema(given).properties) ?? {}).map(([name, schema]) => ({
      name,
      in: place,
      required: place === 'path',
      schema,
    }));
  const responses = Object.entries(replies).map(([status, [description, schema]]) => [
    status,
    { description, content: content(schema) },
  ]);
  return {
    operationId: operation,
    summary,
    ...(anonymous && { security: [] }),
    parameters: [...parametersIn('path', params), ...parametersIn('query', query)],
    ...(body && { requestBody: { required: true, content: content(body) } }),
    responses: { ...Object.fromEntries(responses), default: { $ref: '#/components/responses/Refusal' } },
  };
}

/** The OpenAPI document, made from the table that the server itself serves. */
export function openApi(routes: readonly Route[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes)
    paths[route.path] = { ...paths[route.path], [route.method.toLowerCase()]: operationOf(route) };
  return {
    openapi: '3.1.0',
    info: { title: 'Custos console', version: VERSION, license: { name: 'Apache-2.0', identifier: 'Apache-2.0' } },
    security: [{ token: [] }],
    paths,
    components: {
      securitySchemes: {
        token: { type: 'http', scheme: 'bearer', description: 'An OIDC token, or one from `custos token`' },
      },
      responses: { Refusal: { description: 'A refusal, or a failure', content: content(problemSchema) } },
    },
  };
}
