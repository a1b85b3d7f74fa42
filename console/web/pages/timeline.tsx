import type { VNode } from 'preact';
import { counted } from '../../../core/words.js';
import type { TimelinePage } from '../../api/cases.js';
import type { Link } from '../../cases/timeline/links.js';
import { go, hereWith, withQuery } from '../address.js';
import { useLoad } from '../hooks.js';
import { Choice, Field, Form, type Values } from '../parts/form.js';
import { IdentityGraph } from '../parts/graph.js';
import { Card, Empty, Heading, Loaded, Notes } from '../parts/layout.js';
import { KeyLink, RecordLink } from '../parts/links.js';
import { type Column, Table } from '../parts/table.js';
import { Badge, Text, Time } from '../parts/text.js';
import { Words } from '../parts/words.js';

const STARTS = {
  id: 'Incident or record',
  principal: 'Principal',
  session: 'Session',
  trace: 'Trace',
  token: 'Token hash',
  device: 'Device',
  address: 'Address',
  workload: 'Workload',
};
const NOTABLE_LAG_MS = 100;
const LINKS = { '': 'Follow links', none: 'Its own records', hints: 'Weak hints too' };

function Filters({ query, start }: { query: Values; start: string | undefined }): VNode {
  const local = (time: string | undefined): string | undefined =>
    time && !Number.isNaN(Date.parse(time)) ? new Date(time).toISOString().slice(0, 19) : undefined;
  const utc = (time: string | undefined): string | undefined => time && new Date(`${time}Z`).toISOString();
  const apply = ({ kind = 'id', value, since, until, ...rest }: Values): void => {
    const issuer = kind === start && value === query[kind] ? query.issuer : undefined;
    go(withQuery('/timeline', { [kind]: value?.trim(), issuer, ...rest, since: utc(since), until: utc(until) }));
  };
  return (
    <div class="card">
      <Form button="Show" onSubmit={apply}>
        <Choice label="Start from" name="kind" value={start} options={STARTS} />
        <Field label="Which" name="value" value={start && query[start]} hint="Leave empty for all records" wide />
        <Choice label="Reach" name="links" value={query.links} options={LINKS} />
        <Choice
          label="Order"
          name="order"
          value={query.order}
          options={{ '': 'Usual', oldest: 'Oldest first', newest: 'Newest first' }}
        />
        <span class="break" />
        <Choice
          label="Verdict"
          name="verdict"
          value={query.verdict}
          options={{ '': 'Any', allow: 'Allowed', deny: 'Denied' }}
        />
        <Field label="Type of record" name="type" value={query.type} hint="decision, signal, contained…" wide />
        <Field label="Since (UTC)" name="since" type="datetime-local" value={local(query.since)} />
        <Field label="Until (UTC)" name="until" type="datetime-local" value={local(query.until)} />
      </Form>
    </div>
  );
}

type Row = TimelinePage['entries'][number];

function What({ record, words, uncertain, sourceTime, received }: Row): VNode {
  const outside = record.type === 'signal' || record.type === 'imported';
  return (
    <>
      <Words record={record} words={words} />
      {uncertain.length > 0 && (
        <small class="uncertain">
          <Text of={`Order uncertain against ${uncertain.join(', ')}: their clocks differ.`} />
        </small>
      )}
      {sourceTime && (outside || Math.abs(Date.parse(received) - Date.parse(sourceTime)) > NOTABLE_LAG_MS) && (
        <small>
          At its source <Time of={sourceTime} to="milli" />, received <Time of={received} to="milli" />
        </small>
      )}
    </>
  );
}

const ENTRIES: Column<Row>[] = [
  ['Time', ({ time }) => <Time of={time} to="milli" />],
  ['Event', ({ kind }) => <Badge of={kind} />],
  ['What', (row) => <What {...row} />, 'wide'],
  ['Record', ({ id }) => <RecordLink id={id} />],
];
const LINKED_BY: Column<Row> = [
  'Link',
  ({ link, basis, strength }) =>
    link && <Badge of={`${link} ${basis}`} tone={strength === 'strong' ? 'plain' : 'warn'} />,
];

const GROUNDS: Column<Link>[] = [
  ['Link', ({ n, basis }) => `${n} ${basis}`],
  [
    'Leads to',
    ({ kind, value, iss }) =>
      kind === 'record' || kind === 'cites' ? (
        <RecordLink id={value} />
      ) : (
        <KeyLink kind={kind} value={value} iss={iss} />
      ),
  ],
  ['Rests on', ({ why, followed }) => <Text of={followed ? why : `${why} (not followed)`} />, 'wide'],
  ['Shown by', ({ record }) => record && <RecordLink id={record} />],
  ['Strength', ({ strength }) => <Badge of={strength} />],
];

function Story({ entries, links, graph, notes, next }: TimelinePage): VNode {
  const more = next && (
    <a class="button" href={hereWith({ after: next })} onClick={() => scrollTo(0, 0)}>
      Next page
    </a>
  );
  return (
    <>
      <Notes of={notes} />
      {graph.nodes.length > 0 && (
        <Card title="Who and what" aside="Of the records on this page">
          <IdentityGraph graph={graph} />
        </Card>
      )}
      <Card title="Records" aside={counted(entries.length, 'record') + (next ? ' on this page' : '')}>
        {entries.length > 0 ? (
          <Table rows={entries} columns={links.length > 0 ? [...ENTRIES, LINKED_BY] : ENTRIES} />
        ) : (
          <Empty title="Nothing matches">
            {next
              ? 'There may be more on the next page.'
              : 'Names must match exactly. Try another kind of start, or fewer filters.'}
          </Empty>
        )}
        {more}
      </Card>
      {entries.length > 0 && links.length > 0 && (
        <Card title="What each link rests on">
          <Table rows={links} columns={GROUNDS} />
        </Card>
      )}
    </>
  );
}

export function Timeline({ query }: { query: Values }): VNode {
  const start = Object.keys(STARTS).find((kind) => query[kind]);
  // A story is read from its beginning, and a log from its end.
  const order = query.order ?? (start ? 'oldest' : 'newest');
  return (
    <>
      <Heading title="Timeline">
        Decisions, signals, captures, containment and custody, from all logs. All times are UTC.
      </Heading>
      <Filters key={JSON.stringify({ ...query, after: undefined })} query={query} start={start} />
      <Loaded from={useLoad<TimelinePage>(withQuery('/v1/timeline', { ...query, order }))}>
        {(page) => <Story {...page} />}
      </Loaded>
    </>
  );
}
