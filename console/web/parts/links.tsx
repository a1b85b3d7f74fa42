import type { VNode } from 'preact';
import { incidentPage, recordPage, timelineOf } from '../address.js';
import { shorten } from '../format.js';
import { Text } from './text.js';

export function IncidentLink({ id }: { id: string }): VNode {
  return (
    <a href={incidentPage(id)}>
      <Text of={id} code />
    </a>
  );
}

export function RecordLink({ id }: { id: string }): VNode {
  return (
    <a href={recordPage(id)}>
      <Text of={id} code />
    </a>
  );
}

/** Leads to the timeline of a principal, a token or the like. */
export function KeyLink(key: { kind: string; value: string; iss?: string | undefined }): VNode {
  const hash = key.kind === 'token' || key.kind === 'trace';
  return (
    <a href={timelineOf(key)}>
      <Text of={hash ? shorten(key.value, 17) : key.value} code={hash} />
    </a>
  );
}
