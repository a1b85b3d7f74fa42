import type { VNode } from 'preact';
import { counted } from '../../../core/words.js';
import type { ConnectionRow, FileRow, Listing, ProcessRow } from '../../evidence/findings.js';
import { ofIncident } from '../api.js';
import { formatSize } from '../format.js';
import { useLoad } from '../hooks.js';
import { Empty, Loaded, Notes } from '../parts/layout.js';
import { type Column, Table } from '../parts/table.js';
import { Badge, Text, Time } from '../parts/text.js';
import { asTree } from '../process-tree.js';

interface FindingsProps<Row, Shown> {
  readonly path: string;
  readonly none: string;
  readonly arrange: (rows: readonly Row[]) => readonly Shown[];
  readonly columns: readonly Column<Shown>[];
}

/** Each load is a recorded read, so it is never refreshed unbidden. */
function Findings<Row, Shown>({ path, none, arrange, columns }: FindingsProps<Row, Shown>): VNode {
  return (
    <Loaded from={useLoad<Listing<Row>>(path)}>
      {({ rows, truncated }) => (
        <>
          <Notes
            of={truncated ? [`These are the first ${counted(rows.length, 'row')}. A working copy has them all.`] : []}
          />
          {rows.length > 0 ? (
            <Table rows={arrange(rows)} columns={columns} />
          ) : (
            <Empty title="None in this capture">{none}</Empty>
          )}
        </>
      )}
    </Loaded>
  );
}

export function Processes({ incident }: { incident: string }): VNode {
  return (
    <Findings<ProcessRow, ProcessRow & { branch: string }>
      path={ofIncident(incident, '/processes')}
      none="Only a full capture of a running workload has its processes."
      arrange={asTree}
      columns={[
        [
          'Process',
          ({ branch, name }) => (
            <>
              <span class="branch" aria-hidden="true">
                {branch}
              </span>
              <Text of={name} />
            </>
          ),
        ],
        ['Pid', ({ pid }) => pid, 'number'],
        ['Parent', ({ parent }) => parent, 'number'],
        ['Started', ({ started }) => started && <Time of={started} />],
        ['Executable', ({ executable }) => <Text of={executable} code />],
        ['Command', ({ command }) => <Text of={command?.join(' ')} code />, 'wide'],
      ]}
    />
  );
}

function endpoint(end: ConnectionRow['local']): string | undefined {
  return end && `${end.address.includes(':') ? `[${end.address}]` : end.address}:${end.port}`;
}

export function Connections({ incident }: { incident: string }): VNode {
  return (
    <Findings<ConnectionRow, ConnectionRow>
      path={ofIncident(incident, '/connections')}
      none="It had no socket open, or this is not a full capture."
      arrange={(rows) => rows}
      columns={[
        ['Protocol', ({ protocol }) => <Text of={protocol} />],
        ['State', ({ state }) => state && <Badge of={state} tone={state === 'established' ? 'note' : 'plain'} />],
        ['Remote', ({ remote }) => <Text of={endpoint(remote)} code />],
        ['Local', ({ local, path }) => <Text of={endpoint(local) ?? path} code />, 'wide'],
        ['Held by', ({ holders }) => [...new Set(holders.map(({ pid }) => pid))].join(', ')],
      ]}
    />
  );
}

export function Files({ incident }: { incident: string }): VNode {
  return (
    <Findings<FileRow, FileRow>
      path={ofIncident(incident, '/files')}
      none="It changed no file, or has no writable layer of its own to compare."
      arrange={(rows) => rows}
      columns={[
        ['Change', ({ change }) => <Badge of={change} tone={/removed|deleted/.test(change) ? 'warn' : 'plain'} />],
        ['Path', ({ path, link }) => <Text of={link ? `${path} → ${link}` : path} code />, 'wide'],
        ['Size', ({ size }) => size !== undefined && formatSize(size), 'number'],
        ['Modified', ({ modified }) => modified && <Time of={modified} />],
      ]}
    />
  );
}
