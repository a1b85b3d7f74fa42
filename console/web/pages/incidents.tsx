import type { VNode } from 'preact';
import type { IncidentSummary } from '../../../recorder/incidents.js';
import { go, hereWith, withQuery } from '../address.js';
import { REFRESH_MS, useLoad } from '../hooks.js';
import { Choice, Field, Form, type Values } from '../parts/form.js';
import { Card, Empty, Heading, Loaded } from '../parts/layout.js';
import { IncidentLink } from '../parts/links.js';
import { type Column, Table } from '../parts/table.js';
import { Badge, Text } from '../parts/text.js';

export function actionsOf({ actions }: IncidentSummary): string {
  return [...new Set(actions.map(({ action, failure }) => (failure ? `${action} failed` : action)))].join(', ');
}

const COLUMNS: Column<IncidentSummary>[] = [
  ['Incident', ({ id }) => <IncidentLink id={id} />],
  ['Workload', ({ workload }) => <Text of={workload} />],
  ['Cause', ({ cause, principal }) => <Text of={principal ? `${cause} by ${principal.sub}` : cause} />, 'wide'],
  ['Tier', ({ tier }) => <Badge of={tier} />],
  ['Evidence', ({ status }) => <Badge of={status} />],
  ['Containment', (incident) => <Text of={actionsOf(incident) || undefined} />],
];

export function IncidentTable({ rows }: { rows: readonly IncidentSummary[] }): VNode {
  if (rows.length > 0) return <Table rows={rows} columns={COLUMNS} />;
  return (
    <Empty title="No incidents">One opens when a capture rule, a detector or “custos contain” asks for evidence.</Empty>
  );
}

export function Incidents({ query: { workload, tier, after } }: { query: Values }): VNode {
  const loading = useLoad<{ incidents: IncidentSummary[]; next?: string }>(
    withQuery('/v1/incidents', { workload, tier, after }),
    () => (after ? undefined : REFRESH_MS),
  );
  const next = loading.data?.next;
  return (
    <>
      <Heading title="Incidents">Newest first. An incident's id begins with its date and time, in UTC.</Heading>
      <div class="card">
        <Form key={`${workload} ${tier}`} button="Filter" onSubmit={(values) => go(withQuery('/incidents', values))}>
          <Field label="Workload" name="workload" value={workload} />
          <Choice label="Tier" name="tier" value={tier} options={{ '': 'Any', full: 'Full', targeted: 'Targeted' }} />
        </Form>
      </div>
      <Card
        title={workload || tier ? 'Those that match' : 'All incidents'}
        aside={next && <a href={hereWith({ after: next })}>Older</a>}
      >
        <Loaded from={loading}>{({ incidents }) => <IncidentTable rows={incidents} />}</Loaded>
      </Card>
    </>
  );
}
