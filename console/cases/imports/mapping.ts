import { z } from 'zod';
import { ConfigDocument } from '../../../core/config/document.js';
import { toProblems, wordIssue } from '../../../core/config/problems.js';
import { duration, oneOrMore, parsed, section, text } from '../../../core/config/values.js';
import { IMPORTED_FIELDS, type ImportFormat, type Mapping } from '../../../recorder/entries/importer.js';

export const DEFAULT_SKEW_MS = 2000;

const columns = oneOrMore(text).refine((names) => names.length <= 16, 'this names more than 16 columns. Keep 16.');

export const mappingSchema: z.ZodType<Mapping> = z
  .strictObject({
    issuer: text.optional(),
    zone: parsed('Give UTC, or an offset in quotes such as "+01:00".', (given) =>
      /^(utc|z)$/i.test(given) ? 'Z' : /^[+-](0\d|1[0-4]):[0-5]\d$/.test(given) ? given : undefined,
    ).optional(),
    skew: duration('0s', '1d').default(DEFAULT_SKEW_MS),
    fields: section(z.strictObject(Object.fromEntries(IMPORTED_FIELDS.map((field) => [field, columns.optional()])))),
  })
  .transform(({ skew, ...rest }) => ({ ...rest, skewMs: skew }));

export function readMapping(file: string): Mapping {
  const document = new ConfigDocument(file, process.env);
  const result = mappingSchema.safeParse(document.value, { error: wordIssue });
  if (result.success) return result.data;
  throw document.error(toProblems(result.error.issues));
}

/** `actor` is who did it. An Authentication event often has only `user`, who signed in. */
const OCSF: Mapping['fields'] = {
  time: ['time', 'time_dt'],
  action: ['api.operation', 'finding_info.title', 'activity_name', 'type_name', 'class_name', 'type_uid'],
  outcome: ['status', 'disposition', 'action'],
  resource: ['http_request.url.path', 'resources.0.name', 'service.name'],
  issuer: ['actor.session.issuer', 'session.issuer'],
  principal: ['actor.user.uid', 'user.uid', 'actor.user.name', 'user.name'],
  session: ['session.uid', 'actor.session.uid'],
  device: ['src_endpoint.uid'],
  trace: ['trace.uid', 'metadata.correlation_uid'],
  address: ['src_endpoint.ip'],
  workload: ['dst_endpoint.svc_name'],
};

/** The mapping as it is recorded: whole, so that a later release's defaults cannot change what an import meant. */
export function completeMapping(format: ImportFormat, given: Mapping | undefined): Mapping {
  const named = Object.entries(given?.fields ?? {}).filter(([, columns]) => columns);
  const plain = named.length === 0 ? Object.fromEntries(IMPORTED_FIELDS.map((field) => [field, [field]])) : {};
  return {
    skewMs: DEFAULT_SKEW_MS,
    ...given,
    fields: { ...(format === 'ocsf' ? OCSF : plain), ...Object.fromEntries(named) },
  };
}
