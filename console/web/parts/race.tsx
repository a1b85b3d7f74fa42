import type { VNode } from 'preact';
import type { IncidentSummary } from '../../../recorder/incidents.js';
import { formatSpan, millisOf } from '../format.js';
import { Meter } from './chart.js';

interface Step {
  readonly name: string;
  readonly kind: string;
  /** In milliseconds after the signal. */
  readonly from: number;
  readonly to: number;
}

function stepsOf({ times }: IncidentSummary): Step[] {
  const at = (time: string): number => millisOf(time) - millisOf(times.signalled);
  const step = (name: string, kind: string, from: string | undefined, to: string | undefined): Step[] =>
    to ? [{ name, kind, from: Math.min(at(from ?? to), at(to)), to: at(to) }] : [];
  const released = times.released ?? times.received;
  return [
    ...step('Signal', 'signal', times.signalled, times.signalled),
    ...step('Frozen', 'frozen', times.signalled, times.held),
    ...step('Captured', 'captured', times.held, times.captured),
    ...step('Contained', 'contained', released, times.contained),
    ...step('Thawed', 'frozen', released, times.thawed),
  ].sort((a, b) => a.to - b.to);
}

function outcomeOf({ times, status, actions }: IncidentSummary): string {
  const { held, captured, contained } = times;
  const killed = actions.find(({ action }) => action === 'kill')?.at;
  if (status === 'open') return 'It is still under way.';
  if (!held || !captured) return `Its memory was not captured${contained ? ' before it was contained' : ''}.`;
  if (status !== 'complete') return 'The capture is not whole.';
  if (!killed)
    return contained ? 'It was captured and contained, and not killed.' : 'It was captured, and not contained.';
  const lead = millisOf(killed) - millisOf(captured);
  return lead >= 0 ? `The capture was whole ${formatSpan(lead)} before the kill.` : 'The kill came first.';
}

/** What happened when, from the signal to the containment, and how much of the window that took. */
export function Race({ summary, windowMs }: { summary: IncidentSummary; windowMs: number | undefined }): VNode {
  const steps = stepsOf(summary);
  // A detector's clock can be ahead of the worker's.
  const first = Math.min(...steps.map(({ from }) => from));
  const length = Math.max(1, ...steps.map(({ to }) => to - first));
  const share = (ms: number): number => ((ms - first) / length) * 100;
  const { holdMs } = summary.timings;
  return (
    <div class="race">
      <p>{outcomeOf(summary)}</p>
      <ol>
        {steps.map(({ name, kind, from, to }) => (
          <li key={name} class={kind}>
            <span>{name}</span>
            <svg aria-hidden="true">
              <line class="rule" x1="0" x2="100%" y1="50%" y2="50%" />
              <rect x={`${share(from)}%`} width={`${share(to) - share(from)}%`} y="5" height="12" rx="3" />
              <circle cx={`${share(to)}%`} cy="11" r="6" />
            </svg>
            <span class="number">{to === 0 ? '0 ms' : `${to > 0 ? '+' : ''}${formatSpan(to)}`}</span>
          </li>
        ))}
      </ol>
      {holdMs !== undefined && windowMs !== undefined && (
        <div class="window">
          <span>Window</span>
          <Meter value={holdMs} of={windowMs} label={`Held for ${formatSpan(holdMs)} of ${formatSpan(windowMs)}`} />
          <span class="number">
            {formatSpan(holdMs)} of {formatSpan(windowMs)}
          </span>
        </div>
      )}
    </div>
  );
}
