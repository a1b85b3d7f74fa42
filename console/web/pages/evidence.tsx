import type { VNode } from 'preact';
import type { IncidentPage } from '../../api/cases.js';
import type { ShownRequest } from '../../api/route.js';
import { isMemory } from '../../evidence/kinds.js';
import { hereWith } from '../address.js';
import { call, ofIncident, send, session } from '../api.js';
import { download } from '../download.js';
import { formatSize } from '../format.js';
import { Act, Choice, Field, Form } from '../parts/form.js';
import { Card, Empty, Tabs } from '../parts/layout.js';
import { Table } from '../parts/table.js';
import { Text, Time } from '../parts/text.js';
import { Connections, Files, Processes } from './findings.js';
import { MemorySearch } from './memory.js';

export interface UnderGrant {
  readonly page: IncidentPage;
  /** This person's own, for this incident. */
  readonly requests: readonly ShownRequest[];
  readonly reload: () => void;
}

const TABS = {
  processes: 'Processes',
  connections: 'Connections',
  files: 'Changed files',
  memory: 'Memory',
  artifacts: 'Artifacts',
};
/** In hours. Left unsaid, it is one, or the console's longest grant if that is shorter. */
const DURATIONS = { '': '1 hour', '0.25h': '15 minutes', '4h': '4 hours', '24h': '24 hours' };

export function grantAmong(
  requests: readonly ShownRequest[],
  status: 'approved' | 'pending' = 'approved',
): ShownRequest | undefined {
  return requests.findLast((each) => each.action === 'evidence.read' && each.status === status);
}

export const revoke = ({ id }: ShownRequest): Promise<unknown> => call(`/v1/requests/${id}/revoke`, { body: {} });

export function Waiting({ request, reload }: { request: ShownRequest; reload: () => void }): VNode {
  return (
    <div class="notice warn">
      <output>
        Waiting for a second person to approve it under <a href="/requests">Requests</a>, or with{' '}
        <code>custos access approve {request.id}</code>
      </output>
      <Act label="Withdraw" onClick={() => revoke(request).then(reload)} />
    </div>
  );
}

function Artifacts({ page: { summary, artifacts }, granted }: { page: IncidentPage; granted: boolean }): VNode {
  const save = async (name: string): Promise<void> =>
    download(name, await (await send(ofIncident(summary.id, `/artifacts/${encodeURIComponent(name)}`))).blob());
  return (
    <Table
      rows={artifacts}
      columns={[
        ['Artifact', ({ name }) => <Text of={name} code />],
        ['Size', ({ size }) => formatSize(size), 'number'],
        ['Class', (artifact) => <Text of={artifact.class} />],
        ['SHA-256', ({ sha256 }) => <Text of={sha256} code />, 'wide'],
        ['Working copy', ({ name }) => (granted ? <Act label="Download" onClick={() => save(name)} /> : 'sealed')],
      ]}
    />
  );
}

function Locked({ page, requests, reload }: UnderGrant): VNode {
  const pending = grantAmong(requests, 'pending');
  const isOperator = session.use().person?.roles.includes('operator');
  return (
    <Card title="Evidence" aside="Nobody has standing access. A second person approves each grant.">
      {isOperator ? (
        <p class="notice">An operator runs Custos, and cannot read evidence. Ask an investigator.</p>
      ) : pending ? (
        <Waiting request={pending} reload={reload} />
      ) : (
        <Form
          button="Request access"
          onSubmit={({ reason, hours }) =>
            call('/v1/requests', {
              body: { incident: page.summary.id, reason, forMs: hours && Number.parseFloat(hours) * 3_600_000 },
            }).then(reload)
          }
        >
          <Field label="Why you need it" name="reason" hint="A ticket, or what you are looking for" required wide />
          <Choice label="For how long" name="hours" options={DURATIONS} />
        </Form>
      )}
      <Artifacts page={page} granted={false} />
    </Card>
  );
}

export function Evidence({ tab: asked, ...props }: UnderGrant & { tab: string | undefined }): VNode {
  const { page, requests, reload } = props;
  const [{ id, tier, status }, grant] = [page.summary, grantAmong(requests)];
  if (page.artifacts.length === 0) {
    const why = status === 'open' ? 'It is still being sealed.' : 'It was never captured, has expired or was deleted.';
    return (
      <Card title="Evidence">
        <Empty title="There is none">{why}</Empty>
      </Card>
    );
  }
  if (!grant) return <Locked {...props} />;
  const tab = asked && Object.hasOwn(TABS, asked) ? asked : tier === 'full' ? 'processes' : 'artifacts';
  const aside = (
    <>
      <span>
        Approved by <Text of={grant.approvedBy?.sub} /> until <Time of={grant.expires} />
      </span>
      <Act label="End the grant" onClick={() => revoke(grant).then(reload)} />
    </>
  );
  return (
    <Card title="Evidence" aside={aside}>
      <Tabs
        label="Evidence"
        of={Object.entries(TABS).map(([each, name]) => [name, hereWith({ tab: each }), each === tab])}
      />
      {tab === 'processes' && <Processes incident={id} />}
      {tab === 'connections' && <Connections incident={id} />}
      {tab === 'files' && <Files incident={id} />}
      {tab === 'memory' && (
        <MemorySearch incident={id} images={page.artifacts.map(({ name }) => name).filter(isMemory)} />
      )}
      {tab === 'artifacts' && <Artifacts page={page} granted />}
    </Card>
  );
}
