import type { VNode } from 'preact';
import { termsInWords } from '../../access/terms.js';
import type { ShownRequest } from '../../api/route.js';
import { call, session } from '../api.js';
import { useLoad } from '../hooks.js';
import { Act } from '../parts/form.js';
import { Card, Empty, Heading, Loaded } from '../parts/layout.js';
import { IncidentLink } from '../parts/links.js';
import { type Column, Table } from '../parts/table.js';
import { Badge, Text, Time } from '../parts/text.js';
import { revoke } from './evidence.js';

const WATCHING_MS = 2000;

const ACTIONS: Readonly<Record<string, string>> = {
  'evidence.read': 'Read evidence',
  'evidence.release': 'Release evidence',
  'evidence.delete': 'Delete evidence',
  'hold.lift': 'Lift a legal hold',
  'retention.change': 'Change retention',
  'alarm.clear': 'Clear an alarm',
};

/** An approval is for these exact terms, so whoever gives it sees them all. */
function Asked({ action, reason, terms }: ShownRequest): VNode {
  return (
    <>
      <Text of={reason} />
      {termsInWords({ action, terms }).map((term) => (
        <small key={term}>
          <Text of={term} />
        </small>
      ))}
    </>
  );
}

function Who({ by }: ShownRequest): VNode {
  return (
    <>
      <Text of={by.sub} />
      <small>
        <Text of={by.iss} />
      </small>
    </>
  );
}

const COLUMNS: Column<ShownRequest>[] = [
  ['Asked', ({ time }) => <Time of={time} />],
  ['By', (request) => <Who {...request} />],
  [
    'To',
    ({ action, terms, incident }) => (
      <>
        <Text of={terms.as === 'case' ? 'Export a case' : (ACTIONS[action] ?? action)} />
        <small>{incident && <IncidentLink id={incident} />}</small>
      </>
    ),
  ],
  ['Why', (request) => <Asked {...request} />, 'wide'],
];

const STATUS: Column<ShownRequest> = [
  'Status',
  ({ status, approvedBy, expires }) => (
    <>
      <Badge of={status} />
      <small>{approvedBy && <Text of={`approved by ${approvedBy.sub}`} />}</small>
      {status === 'approved' && (
        <small>
          until <Time of={expires} />
        </small>
      )}
    </>
  ),
];

function Decide({ request, reload }: { request: ShownRequest; reload: () => void }): VNode {
  const { id, by, status } = request;
  const { person } = session.use();
  const own = by.sub === person?.sub && by.iss === person.iss;
  const approve = (): Promise<void> => call(`/v1/requests/${id}/approve`, { body: {} }).then(reload);
  return (
    <div class="row">
      {status === 'pending' && !own && <Act primary label="Approve" onClick={approve} />}
      <Act
        label={status === 'approved' ? 'Revoke' : own ? 'Withdraw' : 'Decline'}
        onClick={() => revoke(request).then(reload)}
      />
    </div>
  );
}

export function Requests(): VNode {
  const loading = useLoad<{ requests: ShownRequest[] }>('/v1/requests', () => WATCHING_MS);
  const decide: Column<ShownRequest> = [
    'Decide',
    (request) => <Decide key={request.id} request={request} reload={loading.reload} />,
  ];
  return (
    <>
      <Heading title="Requests">
        Reading, releasing or deleting evidence takes two people. Nobody can approve their own request.
      </Heading>
      <Loaded from={loading}>
        {({ requests }) => {
          // Oldest first, so that a new request never moves under the pointer of someone about to approve another.
          const waiting = requests.filter(({ status }) => status === 'pending');
          const inForce = requests.filter(({ status }) => status === 'approved');
          const ended = requests.filter((each) => !waiting.includes(each) && !inForce.includes(each)).reverse();
          return (
            <>
              <Card title="Waiting for approval">
                {waiting.length > 0 ? (
                  <Table rows={waiting} columns={[...COLUMNS, decide]} />
                ) : (
                  <Empty title="Nothing is waiting">Access to evidence is asked for on its incident's page.</Empty>
                )}
              </Card>
              {inForce.length > 0 && (
                <Card title="In force">
                  <Table rows={inForce} columns={[...COLUMNS, STATUS, decide]} />
                </Card>
              )}
              {ended.length > 0 && (
                <Card title="Ended in the last week">
                  <Table rows={ended} columns={[...COLUMNS, STATUS]} />
                </Card>
              )}
            </>
          );
        }}
      </Loaded>
    </>
  );
}
