import { z } from 'zod';
import { isRecipient } from '../../vault/keys.js';
import { exportCase } from '../cases/bundle/export.js';
import {
  connectionSchema,
  fileSchema,
  type Listing,
  listConnections,
  listFiles,
  listProcesses,
  processSchema,
} from '../evidence/findings.js';
import { maskerOf, openArtifact, type Reader } from '../evidence/open.js';
import { search } from '../evidence/search.js';
import { ofArtifact } from './evidence.js';
import { ofIncident, type Route, route, twoPartyReply, WAITING, withReason } from './route.js';

export const MAX_SEARCH_LENGTH = 1024;

const match = z.strictObject({
  offset: z.number(),
  address: z.string().optional(),
  encoding: z.enum(['utf8', 'utf16le', 'latin1']),
  before: z.string(),
  text: z.string(),
  after: z.string(),
});

function listing(
  name: string,
  operation: string,
  summary: string,
  row: z.ZodType,
  read: (reader: Reader) => Promise<Listing<unknown>>,
): Route {
  return route({
    method: 'GET',
    path: `/v1/incidents/{incident}/${name}`,
    operation,
    summary: `${summary}, masked, under a grant`,
    action: 'evidence.read',
    params: ofIncident,
    replies: {
      200: [
        'Empty where the incident has no such artifact',
        z.strictObject({ rows: z.array(row), truncated: z.boolean() }),
      ],
    },
    handle: async (call) => ({ json: await read({ ...call, ...call.params }) }),
  });
}

export const findingRoutes: readonly Route[] = [
  listing('processes', 'listProcesses', 'The processes that were held', processSchema, listProcesses),
  listing('connections', 'listConnections', 'The sockets that were open', connectionSchema, listConnections),
  listing('files', 'listFiles', 'The files that the workload changed', fileSchema, listFiles),
  route({
    method: 'POST',
    path: '/v1/incidents/{incident}/artifacts/{artifact}/search',
    operation: 'searchArtifact',
    summary: 'Find a text in an artifact, under a grant. The text may be a secret, and is not recorded.',
    action: 'evidence.read',
    params: ofArtifact,
    body: z.strictObject({ text: z.string().min(1, 'this is empty. Give a text to find').max(MAX_SEARCH_LENGTH) }),
    replies: {
      200: ['The first matches, with masked context', z.strictObject({ matches: z.array(match), more: z.boolean() })],
    },
    async handle(call) {
      const reader = { ...call, ...call.params };
      const { artifact, bytes } = await openArtifact(reader, call.params.artifact, 'search');
      return { json: await search(bytes, call.body.text, maskerOf(reader, artifact)) };
    },
  }),
  route({
    method: 'POST',
    path: '/v1/incidents/{incident}/export',
    operation: 'exportCase',
    summary: 'Export a case that verifies offline, under a grant and with a second person',
    action: 'evidence.release',
    params: ofIncident,
    body: withReason.extend({
      recipient: z.string().max(4096).refine(isRecipient, 'this is not an age public key').optional(),
      inferred: z.boolean().optional(),
    }),
    replies: { 200: ['A tar', 'bytes'], 202: WAITING },
    async handle(call) {
      const { archive, ...outcome } = await exportCase({ ...call, ...call.params }, call.desk.index, call.body);
      const headers = { 'content-disposition': `attachment; filename="case-${call.params.incident}.tar"` };
      return archive ? { bytes: archive, headers } : twoPartyReply(outcome);
    },
  }),
];
