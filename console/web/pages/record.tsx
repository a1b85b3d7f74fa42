import type { VNode } from 'preact';
import { counted } from '../../../core/words.js';
import type { Decision } from '../../../recorder/entries/gateway.js';
import type { RecordDetail } from '../../cases/record.js';
import { timelineOf } from '../address.js';
import { download } from '../download.js';
import { formatSize } from '../format.js';
import { useLoad } from '../hooks.js';
import { Card, Facts, Heading, Loaded, Notes } from '../parts/layout.js';
import { IncidentLink, KeyLink } from '../parts/links.js';
import { Badge, Listing, Text, Time } from '../parts/text.js';
import { Words } from '../parts/words.js';

const UNSIGNED_MS = 1000;

function Summary({ record, words, incidents }: RecordDetail): VNode {
  const { principal, actors, rules, verdict } = record as Partial<Decision>;
  const link = (kind: string, value: unknown, iss?: string): VNode | undefined =>
    typeof value === 'string' ? <KeyLink key={value} kind={kind} value={value} iss={iss} /> : undefined;
  return (
    <Card title={verdict ? 'The decision' : 'What it says'} aside={<Badge of={verdict ?? record.type} />}>
      <p class="lead">
        <Words record={record} words={words} />
      </p>
      <Facts
        of={{
          Time: <Time of={record.time} to="milli" />,
          Principal: link('principal', principal?.sub, principal?.iss),
          Through: actors?.length ? actors.map(({ sub, iss }) => link('principal', sub, iss)) : undefined,
          Session: link('session', record.session, principal?.iss),
          Token: link('token', record.token),
          Device: link('device', record.device),
          Address: link('address', record.source),
          Workload: link('workload', record.workload),
          Trace: link('trace', record.trace),
          Policy: typeof record.policy === 'string' && <Text of={record.policy.slice(0, 16)} code />,
          Rules: Array.isArray(rules) && rules.length > 0 && <Text of={rules.join(', ')} />,
          Incidents: incidents.length > 0 && incidents.map((id) => <IncidentLink key={id} id={id} />),
        }}
      />
    </Card>
  );
}

function Proof({ record: { id }, proof }: RecordDetail): VNode {
  if (proof.status !== 'proven') {
    return (
      <Card title="Proof" aside={<Badge of={proof.status} />}>
        <p class={`notice ${proof.status === 'failed' ? 'bad' : 'warn'}`}>
          <Text of={proof.reason} />
        </p>
      </Card>
    );
  }
  const name = `${id}.tlog-proof`;
  const save = (
    <button type="button" onClick={() => download(name, proof.text)}>
      Download the proof
    </button>
  );
  return (
    <Card title="Proof" aside={save}>
      <p class="notice good">
        <span>
          It is among the {counted(proof.size, 'record')} that <Text of={proof.origin} code /> has signed.
        </span>
      </p>
      <Listing of={proof.text} label="The proof's text" />
      <p class="quiet">
        To check it without this console: <code>custos verify {name} --key KEY</code>
      </p>
    </Card>
  );
}

function Policy({ record, policy }: RecordDetail): VNode | null {
  if (!policy) return null;
  return (
    <Card title="The policy in force" aside={<Text of={record.policy} code />}>
      <Notes of={policy.problem ? [policy.problem] : []} />
      {policy.files.map(({ name, size, text }) => (
        <div key={name}>
          <h3>
            <Text of={name} code />
          </h3>
          {text === undefined ? (
            <p class="quiet">{formatSize(size)}, too long or not text. A case export has it whole.</p>
          ) : (
            <Listing of={text} label="The policy's text" />
          )}
        </div>
      ))}
    </Card>
  );
}

export function RecordPage({ id }: { id: string }): VNode {
  const loading = useLoad<RecordDetail>(`/v1/records/${encodeURIComponent(id)}`, ({ proof }) =>
    proof.status === 'not-yet' ? UNSIGNED_MS : undefined,
  );
  const story = loading.data && (
    <a class="button" href={timelineOf({ kind: 'record', value: id })}>
      Open its timeline
    </a>
  );
  return (
    <>
      <Heading title={`Record ${id}`} aside={story} />
      <Loaded from={loading}>
        {(detail) => (
          <>
            <div class="columns even">
              <Summary {...detail} />
              <Proof {...detail} />
            </div>
            <Policy {...detail} />
            <Card title="As recorded">
              <Listing of={JSON.stringify(detail.record, null, 2)} label="The record's fields" />
            </Card>
          </>
        )}
      </Loaded>
    </>
  );
}
