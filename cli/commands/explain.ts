import { isUtf8 } from 'node:buffer';
import { loadConfig, loadPlaces } from '../../core/config/load.js';
import { CustosError } from '../../core/errors.js';
import { readVersion } from '../../engines/archive.js';
import { explain, type Supposed } from '../../gateway/explain.js';
import type { Decision } from '../../recorder/entries/gateway.js';
import { findRecord } from '../../recorder/read.js';
import { type Common, columns, report } from '../output.js';

type Options = Common & Omit<Supposed, 'method' | 'url'> & { decision?: string };

export async function run(first: string | undefined, second: string | undefined, options: Options): Promise<undefined> {
  if (options.decision !== undefined) return showRecorded(options.decision, options);
  if (first === undefined)
    throw new CustosError(
      'USAGE',
      'Give a request, as in "custos explain GET /orders/7", or a past one with --decision ID.',
    );
  const [method, url] = second === undefined ? ['GET', first] : [first.toUpperCase(), second];
  const explained = await explain(loadConfig(options.config), { ...options, method, url });
  const route = explained.route
    ? `${explained.route} (${explained.pattern})${explained.forwardTo ? `, forwarded to ${explained.forwardTo}` : ''}`
    : 'none';
  await report(options, explained, () => describe(explained, [['route', route]]));
}

async function showRecorded(id: string, options: Common): Promise<undefined> {
  const { dataDir } = loadPlaces(options.config);
  const decision = await findRecord<Decision>(dataDir, id);
  if (decision?.type !== 'decision')
    throw new CustosError(
      'USAGE',
      `There is no decision "${id}". Give the value of a Custos-Decision header, such as gateway-12.`,
    );
  const files = readVersion(dataDir, decision.policy).parts.map(({ name, content }) => ({
    name,
    size: content.length,
    text: isUtf8(content) && !content.includes(0) ? content.toString() : undefined,
  }));
  const shown = files.map(
    ({ name, size, text }) =>
      `\n--- ${name}\n${text?.replaceAll('\r', '').trimEnd() ?? `${size} bytes, kept in ${dataDir}/policies/${decision.policy}`}`,
  );
  await report(options, { ...decision, policyFiles: files }, () =>
    [describe(decision, [['time', decision.time]]), ...shown].join('\n'),
  );
}

function describe(decision: Omit<Decision, 'type'>, more: [string, string][]): string {
  const {
    action,
    host,
    resource,
    principal,
    verdict,
    status,
    reason,
    enforced,
    rules,
    tier,
    capture,
    contain,
    withheld,
    policy,
  } = decision;
  const rows = [
    ['request', `${action} ${host}${resource}`],
    ...more,
    ['principal', principal ? `${principal.sub} of ${principal.iss}` : 'anonymous'],
    [
      'verdict',
      [verdict, status, reason && `(${reason})`, enforced === false && 'but let through'].filter(Boolean).join(' '),
    ],
    ['rule', rules?.join(', ') ?? (reason === 'policy' ? 'none is named: nothing permits it' : undefined)],
    [
      'tier',
      [tier, capture && `by ${capture}`, contain && `then ${contain}`, withheld && `more withheld: ${withheld}`]
        .filter(Boolean)
        .join(', '),
    ],
    ['policy', policy],
  ];
  return rows.map((row) => columns([9], row)).join('\n');
}
