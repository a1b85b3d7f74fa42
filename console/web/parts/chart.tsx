import type { VNode } from 'preact';
import type { Bucket } from '../../cases/queries.js';
import { withQuery } from '../address.js';
import { formatCount, formatMoment } from '../format.js';

/** The least of 2, 4, 10, 20, 40… that is not below a count, so that its half is whole too. */
function roundedUp(count: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, count)));
  return ([2, 4, 10].find((step) => step * power >= count) ?? 10) * power;
}

/** Allowed and denied requests, stacked. A bar leads to its records. */
export function DecisionChart({ buckets, minutes }: { buckets: readonly Bucket[]; minutes: number }): VNode {
  const top = roundedUp(Math.max(...buckets.map(({ allow, deny }) => allow + deny)));
  const step = 100 / buckets.length;
  // One denial among thousands must still be seen.
  const height = (count: number): number => (count === 0 ? 0 : Math.max(1.5, (count / top) * 100));
  const label = (start: string): string => formatMoment(start).slice(minutes > 24 ? 5 : 11, 16);
  const marks = [0, 0.25, 0.5, 0.75, 1].flatMap((share) => buckets[Math.round(share * (buckets.length - 1))] ?? []);
  return (
    <div class="chart">
      <div class="scale" aria-hidden="true">
        {[top, top / 2, 0].map((count) => (
          <span key={count}>{formatCount(count)}</span>
        ))}
      </div>
      <svg aria-label="Decisions over time">
        {['0', '50%', '100%'].map((y) => (
          <line key={y} class="rule" x1="0" x2="100%" y1={y} y2={y} />
        ))}
        {buckets.map(({ start, allow, deny }, index) => {
          if (allow + deny === 0) return null;
          const until = new Date(Date.parse(start) + minutes * 60_000).toISOString();
          const column = { x: `${(index + 0.14) * step}%`, width: `${0.72 * step}%` };
          const [denied, allowed] = [height(deny), height(allow)];
          return (
            <a key={start} href={withQuery('/timeline', { since: start, until, order: 'oldest' })} tabindex={-1}>
              <title>{`${formatMoment(start)} UTC: ${formatCount(allow)} allowed, ${formatCount(deny)} denied`}</title>
              <rect class="reach" {...column} y="0" height="100%" />
              <rect class="allow" {...column} y={`${100 - denied - allowed}%`} height={`${allowed}%`} />
              <rect class="deny" {...column} y={`${100 - denied}%`} height={`${denied}%`} />
            </a>
          );
        })}
      </svg>
      <div class="axis" aria-hidden="true">
        {marks.map(({ start }) => (
          <span key={start}>{label(start)}</span>
        ))}
      </div>
    </div>
  );
}

export function Meter({ value, of, label }: { value: number; of: number; label: string }): VNode {
  return (
    <svg class="meter" role="img" aria-label={label}>
      <rect class="track" width="100%" height="100%" rx="3" />
      <rect class="fill" width={`${of > 0 ? Math.min(100, (value / of) * 100) : 0}%`} height="100%" rx="3" />
    </svg>
  );
}
