import type { VNode } from 'preact';
import { counted } from '../../../core/words.js';
import type { Overview as Data } from '../../api/cases.js';
import type { BudgetLeft } from '../../cases/overview.js';
import type { Checked } from '../../integrity.js';
import { hereWith, withQuery } from '../address.js';
import { call } from '../api.js';
import { formatCount, formatSpan } from '../format.js';
import { REFRESH_MS, useLoad } from '../hooks.js';
import { DecisionChart, Meter } from '../parts/chart.js';
import { Act, type Values } from '../parts/form.js';
import { Card, Empty, Heading, Loaded, Notes, Tabs } from '../parts/layout.js';
import { Badge, Text, Time } from '../parts/text.js';
import { IncidentTable } from './incidents.js';

const SPANS = { '1 hour': '1', '6 hours': '6', '24 hours': '24', '7 days': '168' };
const CHECKING_MS = 500;

function Decisions({ decisions, minutes }: Data): VNode {
  const total = (verdict: 'allow' | 'deny'): number => decisions.reduce((sum, bucket) => sum + bucket[verdict], 0);
  const legend = (['allow', 'deny'] as const).map((verdict) => (
    <a key={verdict} class={`legend ${verdict}`} href={withQuery('/timeline', { verdict, since: decisions[0]?.start })}>
      {formatCount(total(verdict))} {verdict === 'allow' ? 'allowed' : 'denied'}
    </a>
  ));
  return (
    <Card title="Decisions" aside={legend}>
      {total('allow') + total('deny') > 0 ? (
        <DecisionChart buckets={decisions} minutes={minutes} />
      ) : (
        <Empty title="No requests in this time">Choose a longer one, or send a request through the gateway.</Empty>
      )}
    </Card>
  );
}

function Budget({ worker, captures, burst, rate }: BudgetLeft): VNode {
  const words = `${Math.floor(captures)} of ${counted(burst, 'full capture')} left`;
  return (
    <div class="budget">
      <strong>{words}</strong>
      <Meter value={captures} of={burst} label={words} />
      <span class="quiet">
        <Text of={worker} /> {rate > 0 ? `gains one every ${formatSpan(1000 / rate)}` : 'gains none'}
      </span>
    </div>
  );
}

function Integrity({ checked: { running, at, results }, reload }: { checked: Checked; reload: () => void }): VNode {
  const failed = results.some(({ ok }) => !ok);
  const check = (): Promise<void> => call('/v1/verify', { body: {} }).then(reload);
  return (
    <Card title="Integrity" aside={running ? <output>Checking…</output> : <Act label="Check now" onClick={check} />}>
      {at && (
        <p class={`notice ${failed ? 'bad' : 'good'}`} role={failed ? 'alert' : undefined}>
          <strong>{failed ? 'Something does not verify' : 'Every log verifies'}</strong>
          <Time of={at} />
        </p>
      )}
      <ul class="checks">
        {results.map(({ name, ok, detail }) => (
          <li key={name + detail}>
            <Badge of={ok ? 'verifies' : 'failed'} />
            <Text of={name} />
            <span class="quiet">
              <Text of={detail} />
            </span>
          </li>
        ))}
      </ul>
    </Card>
  );
}

export function Overview({ query: { hours = '1' } }: { query: Values }): VNode {
  const loading = useLoad<Data>(withQuery('/v1/overview', { hours }), ({ integrity }) =>
    integrity.running ? CHECKING_MS : REFRESH_MS,
  );
  const spans = (
    <Tabs
      label="Time"
      of={Object.entries(SPANS).map(([name, each]) => [name, hereWith({ hours: each }), each === hours])}
    />
  );
  return (
    <>
      <Heading title="Overview" aside={spans}>
        All times are UTC.
      </Heading>
      <Loaded from={loading}>
        {(data) => (
          <>
            <Notes of={data.notes} />
            <div class="columns">
              <div>
                <Decisions {...data} />
                <Card title="Latest incidents" aside={<a href="/incidents">All incidents</a>}>
                  <IncidentTable rows={data.incidents} />
                </Card>
              </div>
              <div>
                <Integrity checked={data.integrity} reload={loading.reload} />
                <Card title="Capture budget">
                  {data.budgets.map((budget) => (
                    <Budget key={budget.worker} {...budget} />
                  ))}
                  {data.budgets.length === 0 && (
                    <Empty title="No worker has run here">Start one with “custos up”.</Empty>
                  )}
                </Card>
              </div>
            </div>
          </>
        )}
      </Loaded>
    </>
  );
}
