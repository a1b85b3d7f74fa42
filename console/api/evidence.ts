import { z } from 'zod';
import { DEFAULT_CLASS } from '../../core/config/custody.js';
import { ARTIFACT_PATTERN, keptArtifacts } from '../../vault/catalog.js';
import { isRecipient } from '../../vault/keys.js';
import { act, holdingOf } from '../access/authorize.js';
import { deleteEvidence } from '../evidence/destroy.js';
import { openArtifact } from '../evidence/open.js';
import { preview } from '../evidence/preview.js';
import { release } from '../evidence/release.js';
import {
  ofIncident,
  type Route,
  requestSchema,
  route,
  showRequest,
  twoPartyReply,
  WAITING,
  withReason,
} from './route.js';

const artifactName = z.string().regex(ARTIFACT_PATTERN, "this is not an artifact's name");
export const ofArtifact = ofIncident.extend({ artifact: artifactName });

export const artifactsSchema = z.strictObject({
  artifacts: z.array(z.strictObject({ name: artifactName, size: z.number(), sha256: z.string(), class: z.string() })),
});

const deletionSchema = requestSchema.extend({
  removal: z
    .strictObject({
      waitsFor: z.enum(['lock', 'hold', 'store']),
      lockedUntil: z.string().optional(),
      message: z.string(),
    })
    .optional(),
});
export type Deletion = z.output<typeof deletionSchema>;

export const evidenceRoutes: readonly Route[] = [
  route({
    method: 'GET',
    path: '/v1/incidents/{incident}/artifacts',
    operation: 'listArtifacts',
    summary: 'The artifacts that an incident still has',
    action: 'view',
    params: ofIncident,
    replies: { 200: ['Each with the hash recorded at capture', artifactsSchema] },
    handle: ({ custody, person, params }) =>
      act(custody, person, 'view', params, () => {
        const artifacts = keptArtifacts(holdingOf(custody, params.incident)).map(
          ({ name, size, sha256, class: dataClass = DEFAULT_CLASS }) => ({ name, size, sha256, class: dataClass }),
        );
        return { json: { artifacts } };
      }),
  }),
  route({
    method: 'GET',
    path: '/v1/incidents/{incident}/artifacts/{artifact}',
    operation: 'readArtifact',
    summary: 'A working copy, under a grant',
    action: 'evidence.read',
    params: ofArtifact,
    replies: { 200: ['The exact plain bytes. The reply is cut short if they prove not to match their hash.', 'bytes'] },
    async handle(call) {
      const { artifact, bytes } = await openArtifact({ ...call, ...call.params }, call.params.artifact, 'copy');
      const headers = {
        'content-length': String(artifact.size),
        'content-disposition': `attachment; filename="${artifact.name}"`,
        'repr-digest': `sha-256=:${Buffer.from(artifact.sha256, 'hex').toString('base64')}:`,
      };
      return { bytes, headers };
    },
  }),
  route({
    method: 'GET',
    path: '/v1/incidents/{incident}/artifacts/{artifact}/preview',
    operation: 'previewArtifact',
    summary: 'The first 64 KiB as masked text, under a grant',
    action: 'evidence.read',
    params: ofArtifact,
    replies: { 200: ['The text', z.strictObject({ text: z.string(), truncated: z.boolean() })] },
    handle: async (call) => ({ json: await preview({ ...call, ...call.params }, call.params.artifact) }),
  }),
  route({
    method: 'POST',
    path: '/v1/incidents/{incident}/release',
    operation: 'releaseEvidence',
    summary: "Release an incident's evidence to an outside age key, under a grant and with a second person",
    action: 'evidence.release',
    params: ofIncident,
    body: withReason.extend({ recipient: z.string().max(4096).refine(isRecipient, 'this is not an age public key') }),
    replies: { 200: ['A tar, inside gzip, inside age', 'bytes'], 202: WAITING },
    async handle(call) {
      const { archive, ...outcome } = await release({ ...call, ...call.params }, call.body.reason, call.body.recipient);
      const headers = { 'content-disposition': `attachment; filename="${call.params.incident}.tar.gz.age"` };
      return archive ? { bytes: archive, headers } : twoPartyReply(outcome);
    },
  }),
  route({
    method: 'POST',
    path: '/v1/incidents/{incident}/delete',
    operation: 'deleteEvidence',
    summary: "Delete an incident's masters, with a second person",
    action: 'evidence.delete',
    params: ofIncident,
    body: withReason,
    replies: {
      200: [
        'It is on record, and this approval is used up. With `removal`, the store still has the masters.',
        deletionSchema,
      ],
      202: WAITING,
    },
    async handle({ custody, person, params, body }) {
      const { removal, ...outcome } = await deleteEvidence(custody, person, params.incident, body.reason);
      return removal ? { json: { ...showRequest(outcome.request), removal } } : twoPartyReply(outcome);
    },
  }),
];
