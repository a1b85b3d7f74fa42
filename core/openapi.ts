import { z } from 'zod';

/** What a schema accepts, as an OpenAPI document says it. */
export function jsonSchema(schema: z.ZodType): Record<string, unknown> {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input' });
  return rest;
}

/** The `content` of a body or a reply. `bytes` is a download. */
export function content(schema: z.ZodType | 'bytes'): object {
  return schema === 'bytes'
    ? { 'application/octet-stream': {} }
    : { 'application/json': { schema: jsonSchema(schema) } };
}
