import { appendFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { formatTime } from '../core/clock.js';
import { sha256 } from '../core/ids.js';
import { logFolder } from '../recorder/read.js';
import { segmentName } from '../recorder/verify/segments.js';

const PRINCIPALS = 20_000;
const ADDRESSES = 5000;
const STEP_MS = 20;
const SEGMENT_RECORDS = 100_000;
const INCIDENT_EVERY = 10_000;
const BEGIN_MS = Date.UTC(2026, 0, 5);
const [POLICY, PREV] = [sha256('policy'), Buffer.alloc(32).toString('base64')];

export interface Made {
  readonly id: string;
  readonly principal: string;
  readonly session: string;
  readonly token: string;
  readonly trace: string;
  readonly device: string;
  readonly address: string;
  readonly workload: string;
  /** The last incident up to this decision. */
  readonly incident: string;
}

/** The nth decision. 500 principals are active at a time, each with a token for an hour and a session for eight. */
export function made(n: number): Made {
  const hour = Math.floor((n * STEP_MS) / 3_600_000);
  const user = (Math.floor(n / 40) + ((Math.imul(n, 0x9e3779b1) >>> 8) % 500)) % PRINCIPALS;
  const address = user % ADDRESSES;
  return {
    id: `gateway-${n % 2 ? 'b' : 'a'}-${n >>> 1}`,
    principal: `user-${user}`,
    session: `session-${user}-${hour >>> 3}`,
    token: sha256(`${user} ${hour}`),
    trace: sha256(String(n)).slice(0, 32),
    device: `device-${user}`,
    address: `10.1.${address >>> 8}.${address & 255}`,
    workload: `service-${n % 5}`,
    incident: `20260105-000000-${Math.floor(n / INCIDENT_EVERY)
      .toString(16)
      .padStart(12, '0')}`,
  };
}

/** Two gateways' logs and a worker's. The lines have a record's shape and size but no chain, which the index does not check. */
export function writeLogs(dataDir: string, count: number): void {
  const logs = ['gateway-a', 'gateway-b', 'worker'].map((writer) => ({ writer, seq: 0, lines: [] as string[] }));
  type Log = (typeof logs)[number];
  const flush = ({ writer, seq, lines }: Log): void => {
    if (lines.length === 0) return;
    mkdirSync(logFolder(dataDir, writer), { recursive: true });
    const segment = segmentName(Math.floor((seq - 1) / SEGMENT_RECORDS) * SEGMENT_RECORDS);
    appendFileSync(join(logFolder(dataDir, writer), segment), lines.splice(0).join(''));
  };
  const append = (log: Log, time: string, entry: object): void => {
    const envelope = JSON.stringify({ id: `${log.writer}-${log.seq}`, prev: PREV, seq: log.seq++, time, v: 1 });
    if (log.lines.push(`${JSON.stringify(entry).slice(0, -1)},${envelope.slice(1)}\n`) === 1000) flush(log);
  };
  for (let n = 0; n < count; n++) {
    const { id, principal: sub, session, token, trace, device, address, workload, incident } = made(n);
    const [time, principal, caught] = [
      formatTime(BEGIN_MS + n * STEP_MS),
      { iss: 'https://idp.example', sub },
      n % INCIDENT_EVERY === 0,
    ];
    append(logs[n % 2] as Log, time, {
      type: 'decision',
      action: 'GET',
      resource: `/orders/${n % 1000}`,
      host: 'shop.example',
      verdict: n % 50 === 0 ? 'deny' : 'allow',
      tier: caught ? 'full' : 'routine',
      policy: POLICY,
      source: address,
      principal,
      session,
      token,
      trace,
      device,
      workload,
    });
    if (!caught) continue;
    const [worker, link] = [logs[2] as Log, { incident, decision: id, trace }];
    const cause = { cause: 'request', principal, workload, signalled: time, received: time, contain: ['kill'] };
    append(worker, time, { type: 'incident.opened', tier: 'full', ...link, ...cause });
    append(worker, time, { type: 'contained', ...link, at: time, action: 'kill', by: 'worker' });
    append(worker, time, { type: 'incident.closed', ...link, status: 'complete', missing: [] });
  }
  logs.forEach(flush);
}
