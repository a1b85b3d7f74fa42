import type { VNode } from 'preact';
import type { Decision } from '../../../recorder/entries/gateway.js';
import type { Fact } from '../../cases/records.js';
import { Text } from './text.js';

/** What a record says. A decision's parts are set apart, so that a crafted path cannot pass for a principal. */
export function Words({ record, words }: { record: Fact; words: string }): VNode {
  if (record.type !== 'decision') return <Text of={words} />;
  const { action, resource, principal, actors, source, reason, enforced, tier, contain } =
    record as unknown as Decision;
  const notes = [
    `from ${source}`,
    reason && `reason: ${reason}`,
    enforced === false && 'not enforced',
    tier !== 'routine' && `${tier} capture`,
    contain && `then ${contain.join(', ')}`,
  ];
  return (
    <span class="words">
      <Text of={`${action} ${resource}`} code />
      <strong>
        <Text of={principal?.sub ?? 'anonymous'} />
      </strong>
      {actors?.[0] && <Text of={`through ${actors.map(({ sub }) => sub).join(', ')}`} />}
      <span class="quiet">
        <Text of={notes.filter(Boolean).join(' · ')} />
      </span>
    </span>
  );
}
