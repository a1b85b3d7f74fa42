import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { ShownRequest } from '../../api/route.js';
import { ofIncident, send } from '../api.js';
import { download } from '../download.js';
import { Choice, Field, Form, type Values } from '../parts/form.js';
import { Card } from '../parts/layout.js';
import { Text } from '../parts/text.js';
import { grantAmong, type UnderGrant, Waiting } from './evidence.js';

const INFERRED = 'linked and inferred';

/** An approval is for exact terms, so the call that uses it repeats those of its request. */
function valuesOf({ reason, terms: { recipient, records } }: ShownRequest): Values {
  return {
    reason,
    recipient: String(recipient).startsWith('age1') ? String(recipient) : undefined,
    records: String(records),
  };
}

export function Export({ page, requests, reload }: UnderGrant): VNode | null {
  const [saved, setSaved] = useState(false);
  const { id } = page.summary;
  if (!grantAmong(requests) || page.artifacts.length === 0) return null;
  const name = `case-${id}.tar`;
  const request = requests.findLast(
    ({ terms, status }) => terms.as === 'case' && (status === 'pending' || status === 'approved'),
  );
  const ask = async ({ reason, recipient, records }: Values): Promise<void> => {
    const body = { reason, recipient: recipient?.trim(), inferred: records === INFERRED };
    const reply = await send(ofIncident(id, '/export'), { body });
    if (reply.status === 200) download(name, await reply.blob());
    setSaved(reply.status === 200);
    reload();
  };
  return (
    <Card
      title="Export the case"
      aside="Evidence, records, proofs, policies and a report, in one file that verifies offline."
    >
      {saved && (
        <output class="notice good">
          <span>
            Saved. Anyone can check it with <code>custos verify {name} --key KEY</code>
          </span>
        </output>
      )}
      {request?.status === 'pending' && <Waiting request={request} reload={reload} />}
      {request?.status === 'approved' && (
        <Form button="Download the case" busy="Exporting…" onSubmit={() => ask(valuesOf(request))}>
          <p class="wide">
            <Text of={request.approvedBy?.sub} /> approved it, for one download: <Text of={request.reason} />
          </p>
        </Form>
      )}
      {!request && (
        <Form button="Request export" onSubmit={ask}>
          <Field label="Why it must leave" name="reason" required wide />
          <Field label="Encrypt evidence to (optional)" name="recipient" hint="age1…" wide />
          <Choice
            label="Records"
            name="records"
            options={{ linked: 'Linked on record', [INFERRED]: 'Inferred ones too' }}
          />
        </Form>
      )}
    </Card>
  );
}
