import type { VNode } from 'preact';
import type { IncidentPage } from '../../api/cases.js';
import type { ShownRequest } from '../../api/route.js';
import { timelineOf } from '../address.js';
import { ofIncident, session } from '../api.js';
import { REFRESH_MS, useLoad } from '../hooks.js';
import type { Values } from '../parts/form.js';
import { Card, Empty, Facts, Heading, Loaded, Notes } from '../parts/layout.js';
import { KeyLink, RecordLink } from '../parts/links.js';
import { Race } from '../parts/race.js';
import { Table } from '../parts/table.js';
import { Badge, Text, Time } from '../parts/text.js';
import { Words } from '../parts/words.js';
import { Evidence } from './evidence.js';
import { Export } from './export.js';
import { actionsOf } from './incidents.js';

const WAITING_MS = 1000;

function warningsOf({ summary, legalHold, removal }: IncidentPage): string[] {
  const { refused, withheld, wouldContain, releaseFailure, missing, actions } = summary;
  return [
    refused && `The full capture was refused: ${refused}.`,
    withheld && `Containment was withheld: ${withheld}.`,
    wouldContain && `A dry run. It would have done this: ${wouldContain.join(', ')}.`,
    releaseFailure && `The workload could not be released: ${releaseFailure}`,
    ...actions.map(({ action, failure }) => failure && `The ${action} failed: ${failure}`),
    ...missing.map(({ part, reason }) => `Missing ${part}: ${reason}`),
    legalHold && `Under a legal hold by ${legalHold.by.sub}: ${legalHold.reason}`,
    removal?.message,
  ].filter((each): each is string => Boolean(each));
}

function Trigger({ summary, causes, target }: IncidentPage): VNode {
  const { principal, workload, trace, times, cause } = summary;
  return (
    <Card title="What triggered it">
      <ul class="causes">
        {causes.map(({ kind, words, record, rule }) => (
          <li key={record.id}>
            <Words record={record} words={words} />
            <span class="row quiet">
              <Badge of={kind} />
              <RecordLink id={record.id} />
              {rule && <Text of={`rule “${rule}”`} />}
            </span>
          </li>
        ))}
      </ul>
      <Facts
        of={{
          Signalled: <Time of={times.signalled} to="milli" />,
          Cause: <Text of={cause} />,
          Principal: principal && <KeyLink kind="principal" value={principal.sub} iss={principal.iss} />,
          Workload: workload && <KeyLink kind="workload" value={workload} />,
          Instance: target && <Text of={target} />,
          Trace: trace && <KeyLink kind="trace" value={trace} />,
        }}
      />
    </Card>
  );
}

function CustodyHistory({ custody }: IncidentPage): VNode {
  return (
    <Card title="Chain of custody">
      {custody.length === 0 ? (
        <Empty title="Nobody has asked for this evidence">
          Every request, approval, read and refusal will be listed here.
        </Empty>
      ) : (
        <Table
          rows={custody}
          columns={[
            ['Time', ({ record }) => <Time of={record.time} />],
            ['Event', ({ kind }) => <Badge of={kind} />],
            ['What', ({ words }) => <Text of={words} />, 'wide'],
            ['Record', ({ record }) => <RecordLink id={record.id} />],
          ]}
        />
      )}
    </Card>
  );
}

export function Incident({ id, query }: { id: string; query: Values }): VNode {
  const { person } = session.use();
  const own = (all: readonly ShownRequest[] = []): ShownRequest[] =>
    all.filter(({ incident, by }) => incident === id && by.sub === person?.sub && by.iss === person.iss);
  const requests = useLoad<{ requests: ShownRequest[] }>('/v1/requests', (data) =>
    own(data.requests).some(({ status }) => status === 'pending') ? WAITING_MS : REFRESH_MS,
  );
  const loading = useLoad<IncidentPage>(ofIncident(id), ({ summary }) =>
    summary.status === 'open' ? WAITING_MS : REFRESH_MS,
  );
  const mine = own(requests.data?.requests);
  const reload = (): void => {
    requests.reload();
    loading.reload();
  };
  const summary = loading.data?.summary;
  const story = summary && (
    <a class="button" href={timelineOf({ kind: 'incident', value: id })}>
      Open its timeline
    </a>
  );
  return (
    <>
      <Heading title={`Incident ${id}`} aside={story}>
        {summary && (
          <>
            <Badge of={`${summary.tier} capture`} tone="note" />
            <Badge of={summary.status} />
            {actionsOf(summary) && <Badge of={actionsOf(summary)} tone="bad" />}
          </>
        )}
      </Heading>
      <Loaded from={loading}>
        {(page) => (
          <>
            <Notes of={warningsOf(page)} />
            <div class="columns even">
              <Trigger {...page} />
              <Card title="The race">
                {page.summary.times.held || page.summary.times.contained ? (
                  <Race summary={page.summary} windowMs={page.windowMs} />
                ) : (
                  <Empty title="Nothing was frozen">
                    This incident keeps only the requests or alerts that caused it.
                  </Empty>
                )}
              </Card>
            </div>
            <Loaded from={requests}>
              {() => (
                <>
                  <Evidence page={page} requests={mine} tab={query.tab} reload={reload} />
                  <Export page={page} requests={mine} reload={reload} />
                </>
              )}
            </Loaded>
            <CustodyHistory {...page} />
          </>
        )}
      </Loaded>
    </>
  );
}
