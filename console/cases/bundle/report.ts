import { hash } from 'node:crypto';
import { millisBetween } from '../../../core/clock.js';
import { VERSION } from '../../../core/version.js';
import { printable } from '../../../core/words.js';
import type { Principal } from '../../../recorder/entries/common.js';
import type { Artifact } from '../../../vault/catalog.js';
import type { Request } from '../../state.js';
import type { Fact } from '../records.js';
import type { Entry } from '../timeline/timeline.js';
import { detailsOf, kindOf } from '../words.js';
import type { Case } from './gather.js';
import { type Content, html, Markup, section } from './markup.js';

export interface Exported extends Case {
  readonly artifacts: readonly Artifact[];
  /** The console's record of this export, and the approval that it used up. */
  readonly release: Fact;
  readonly request: Request;
  readonly recipient: string | undefined;
}

const STYLE = `body{font:15px/1.5 system-ui,sans-serif;color:#1a2230;max-width:70rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.5rem}h2{font-size:1.1rem;margin:2rem 0 .5rem}table{border-collapse:collapse;width:100%;font-size:.875rem}
th,td{text-align:left;vertical-align:top;padding:.3rem .75rem .3rem 0;border-bottom:1px solid #d9dee6;unicode-bidi:isolate}
td:last-child{overflow-wrap:anywhere}code{font:.8rem ui-monospace,monospace;white-space:nowrap}td:last-child code{white-space:normal}`;

export const personOf = (person: Principal | undefined): string =>
  person ? `${person.sub} (${person.iss})` : 'unknown';
const code = (text: string): Content => html`<code>${text}</code>`;
const isCustody = ({ id }: Entry): boolean => id.startsWith('console');
const shortly = (time: string): string => `${time.slice(0, 23).replace('T', ' ')}`;

export function custodyHistory({ entries, detail }: Exported): string {
  const lines = entries
    .filter(isCustody)
    .map((entry) => printable([entry.record.time, entry.id, entry.record.type, detailsOf(entry)].join('  ')));
  return `Custody of incident ${detail.summary.id}, from records/console.jsonl. Times are UTC.\n\n${lines.join('\n')}\n`;
}

function race({ detail: { summary } }: Exported): Content[][] {
  const { times, actions } = summary;
  const steps = [
    ['Signalled', times.signalled],
    ['Frozen', times.held],
    ['Captured', times.captured],
    ['Thawed', times.thawed],
    ...actions.map(({ action, at, failure }) => [failure ? `Failed to ${action}` : `Contained: ${action}`, at]),
    ['Sealed', times.closed],
  ].filter((step): step is [string, string] => step[1] !== undefined);
  return steps
    .sort((a, b) => a[1].localeCompare(b[1]))
    .map(([step, time]) => [step, code(shortly(time)), `${millisBetween(times.signalled, time).toFixed(1)} ms`]);
}

/** One page that loads nothing and runs nothing. */
export function report(exported: Exported): string {
  const { detail, entries, links, logs, artifacts, notes, request, release, recipient, policies } = exported;
  const { summary } = detail;
  const row = (entry: Entry): Content[] => [
    code(`${shortly(entry.time)}${entry.uncertain.length > 0 ? ' ~' : ''}`),
    code(entry.id),
    kindOf(entry.record),
    detailsOf(entry),
  ];
  const causes = entries.filter(({ id }) => summary.decisions.includes(id) || summary.signals.includes(id));
  const policy = `default-src 'none'; style-src 'sha256-${hash('sha256', STYLE, 'base64')}'`;
  return html`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="${policy}">
<meta name="viewport" content="width=device-width"><title>Case ${summary.id}</title><style>${new Markup(STYLE)}</style>
<h1>Case ${summary.id}</h1>
<p>This page describes the archive that it came in, and proves nothing by itself. Check the archive with
${code('custos verify FILE --key console.vkey')}, using keys that you got from the organization by another way. Times are UTC.</p>
${section(
  'Summary',
  [],
  [
    ['Workload', summary.workload ?? 'none'],
    [
      'Cause',
      causes.length > 0 ? causes.slice(0, 5).map((entry) => html`${entry.id}: ${detailsOf(entry)}<br>`) : summary.cause,
    ],
    [
      'Capture',
      `${summary.tier}, ${summary.status}${summary.refused ? `; a full one was refused: ${summary.refused}` : ''}`,
    ],
    ['Contained', summary.contained ? 'yes' : 'no'],
    [
      'Exported',
      `${shortly(release.time)} by ${personOf(request.by)}, approved by ${personOf(request.approvedBy)}, with Custos ${VERSION}`,
    ],
    ['Reason', request.reason],
  ],
)}
${section('What is not here', [], [...summary.missing.map(({ part, reason }) => [`Not captured: ${part}: ${reason}`]), ...notes.map((note) => [note])])}
${section('The capture', ['Step', 'Time', 'After the signal'], race(exported))}
${section(
  'Artifacts',
  ['Name', 'Bytes', 'SHA-256 at capture'],
  artifacts.map(({ name, size, sha256 }) => [name, size.toLocaleString('en-US'), code(sha256)]),
  recipient
    ? `Each is encrypted with age to ${recipient}.`
    : 'They are not encrypted, and may hold every secret that the workload had.',
)}
${section('Timeline', ['Time', 'Record', 'What', 'Details'], entries.filter((entry) => !isCustody(entry)).map(row), 'A row marked ~ may have to change places with a neighbour, since their times are from different clocks.')}
${section(
  'Why these records belong together',
  ['Link', 'Strength', 'Rests on'],
  links.map(({ kind, value, strength, why }) => [
    `${kind} ${kind === 'token' ? value.slice(0, 12) : value}`,
    strength,
    why,
  ]),
  'Strong means that records name the same thing, not that the same person acted: the owner of a stolen token appears too.',
)}
${section('Custody', ['Time', 'Record', 'What', 'Details'], entries.filter(isCustody).map(row))}
${section(
  'Policies in force',
  ['Files', 'SHA-256'],
  policies.map((each) => [each.parts.map(({ name }) => name).join(', '), code(each.hash)]),
)}
${section(
  'Signing keys',
  ['Log', 'Records here', 'Key'],
  logs.map(({ log, key, proofs }) => [log, proofs.length, code(key)]),
)}
</html>
`.text;
}
