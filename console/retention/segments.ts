import { now } from '../../core/clock.js';
import { isCopy } from '../../recorder/copy.js';
import { CONSOLE, type Order, writeOrder } from '../../recorder/orders.js';
import { logFolder } from '../../recorder/read.js';
import { listSegments } from '../../recorder/verify/segments.js';
import { covers, mergeSpans, readSummary, type Span } from '../../recorder/verify/summary.js';
import { type Holding, isWorker, keptArtifacts } from '../../vault/catalog.js';
import { unremoved } from '../../vault/masters.js';
import type { Custody } from '../custody.js';
import { keptFor } from './periods.js';

/** How long a writer may act on an order to expire. A sweep renews it well before. */
const ORDER_MS = 30 * 60_000;
const MAX_SEGMENTS_PER_ORDER = 200;
/** Every `log.expired` record restates all gaps, and must fit. */
const MAX_GAPS = 500;
const SEGMENTS_PER_RETENTION = 30;
const HEARTBEATS_PER_SILENCE = 3;

const writtenOrders = new WeakMap<Custody, Map<string, { text: string; until: number }>>();

const overlaps = (a: Span, b: Span): boolean => a.first < b.end && b.first < a.end;

/** How many records a log had by a time. */
function sizeAt({ state }: Custody, log: string, time: number): number {
  return state.tables.marks.get(log)?.findLast(([at]) => at <= time)?.[1] ?? 0;
}

function isKept({ state }: Custody, holding: Holding): boolean {
  const open = holding.tier !== undefined && !holding.closed && holding.destroyed.size === 0;
  return (
    open || state.tables.holds.has(holding.id) || keptArtifacts(holding).length > 0 || unremoved(holding).length > 0
  );
}

/** The records of a log that outlive its retention. */
function pinned(custody: Custody, log: string): Span[] {
  const { catalog } = custody;
  // The record of a master's removal stays for as long as that of its sealing, or it would seem to be missing.
  const stays = (holding: Holding): boolean => log === CONSOLE || isKept(custody, holding);
  const spans = [...catalog.incidents.values()].flatMap((holding) => (stays(holding) && holding.spans.get(log)) || []);
  const restart = { first: catalog.neededFrom.get(log) ?? 0, end: Number.POSITIVE_INFINITY };
  return mergeSpans(isWorker(log) ? [...spans, restart] : spans);
}

/** Forgets the incidents of which a worker's log no longer has any record. */
function forgetExpired(custody: Custody): void {
  const { catalog, config, state } = custody;
  const gone = new Map<string, Span[]>();
  for (const { log, origin } of state.tables.witnessed.values()) {
    const segments = listSegments(logFolder(config.dataDir, log));
    const isGone = ({ first, end }: Span): boolean => !segments.some((each) => first <= each && each < end);
    gone.set(log, (state.tables.ordered.get(origin) ?? []).filter(isGone));
  }
  for (const holding of catalog.incidents.values()) {
    const recorded = [...holding.spans].some(([log, span]) => isWorker(log) && !covers(gone.get(log) ?? [], span));
    if (!recorded && !isKept(custody, holding)) catalog.incidents.delete(holding.id);
  }
}

function dueSegments(custody: Custody, log: string, origin: string): Span[] {
  const folder = logFolder(custody.config.dataDir, log);
  const old = sizeAt(custody, log, now() - keptFor(custody, 'routine'));
  const candidates = listSegments(folder).filter((first, index, all) => first < old && index < all.length - 1);
  const pins = candidates.length > 0 ? pinned(custody, log) : [];
  let gaps = custody.state.tables.ordered.get(origin) ?? [];
  const due: Span[] = [];
  for (const first of candidates) {
    const span = { first, end: readSummary(folder, first)?.end ?? old };
    if (span.end >= old || due.length === MAX_SEGMENTS_PER_ORDER || pins.some((pin) => overlaps(pin, span))) continue;
    const wider = mergeSpans([...gaps, span]);
    if (wider.length > MAX_GAPS) continue;
    gaps = wider;
    due.push(span);
  }
  return due;
}

/** Tells each log's writer what it may expire, and nothing with `expiring` false. Call it inside `decide`. */
export async function publishOrders(custody: Custody, expiring: boolean): Promise<void> {
  const { config, section, state, signer } = custody;
  const written = writtenOrders.get(custody) ?? new Map();
  writtenOrders.set(custody, written);
  if (expiring) forgetExpired(custody);
  for (const { log, origin } of [...state.tables.witnessed.values(), { log: CONSOLE, origin: signer.verifier.name }]) {
    const expire = expiring ? dueSegments(custody, log, origin) : [];
    const spans = expire.filter((span) => !covers(state.tables.ordered.get(origin) ?? [], span));
    if (spans.length > 0) {
      // Before the order: were it the other way round, a crash could leave an order with no restatement.
      if (log === CONSOLE) await custody.restate();
      await custody.record({ type: 'expiry.ordered', log, origin, spans: mergeSpans(spans) });
    }
    const order: Order = {
      origin,
      expire,
      until: now() + ORDER_MS,
      heartbeatMs: section.silence / HEARTBEATS_PER_SILENCE,
      closeBefore: sizeAt(custody, log, now() - keptFor(custody, 'routine') / SEGMENTS_PER_RETENTION),
    };
    // A fleet's console knows every pod that there has been, and their orders never change.
    const [text, last] = [JSON.stringify({ ...order, until: 0 }), written.get(log)];
    const isFresh = expire.length === 0 || (last?.until ?? 0) - now() > ORDER_MS / 2;
    if (last?.text === text && isFresh && isCopy(logFolder(config.dataDir, log))) continue;
    await writeOrder(config.dataDir, log, order, signer);
    written.set(log, { text, until: order.until });
  }
}
