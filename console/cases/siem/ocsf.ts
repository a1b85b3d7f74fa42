import { isIP } from 'node:net';
import { VERSION } from '../../../core/version.js';
import { type Fact, microsOf, momentOf, principalOf, splitId, textOf } from '../records.js';

export const OCSF_VERSION = '1.8.0';

const OTHER = 99;
const ACTIVITIES: ReadonlyMap<unknown, number> = new Map(
  Object.entries({ POST: 1, GET: 2, HEAD: 2, PUT: 3, PATCH: 3, DELETE: 4 }),
);
const METHODS = /^(CONNECT|DELETE|GET|HEAD|OPTIONS|PATCH|POST|PUT|TRACE)$/;
const SEVERITIES: readonly unknown[] = ['info', 'low', 'medium', 'high', 'critical'];

type Fields = Record<string, unknown>;

interface Mapped {
  readonly classUid: 0 | 2004 | 6003;
  readonly activity: number;
  readonly fields: Fields;
}

/** A record as an OCSF event. `unmapped` has the whole record, so that nothing is lost on the way. */
export function toOcsf(record: Fact): Fields {
  const { classUid, activity, fields } =
    record.type === 'decision'
      ? apiActivity(record)
      : record.type === 'signal'
        ? alert(record)
        : textOf(record.incident)
          ? incident(record)
          : other(record);
  const millis = (micros: number): number | undefined => (Number.isNaN(micros) ? undefined : Math.floor(micros / 1000));
  return {
    class_uid: classUid,
    category_uid: Math.floor(classUid / 1000),
    activity_id: activity,
    activity_name: activity === OTHER ? (textOf(record.action) ?? record.type) : undefined,
    type_uid: classUid * 100 + activity,
    severity_id: 1,
    time: millis(microsOf(record.sourceTime)) ?? millis(momentOf(record)),
    ...fields,
    metadata: {
      version: OCSF_VERSION,
      product: { name: 'Custos', vendor_name: 'Custos', version: VERSION },
      profiles: classUid === 6003 ? ['security_control'] : undefined,
      uid: record.id,
      event_code: record.type,
      log_name: splitId(record.id)?.log,
      logged_time: millis(microsOf(record.time)),
      correlation_uid: textOf(record.trace),
    },
    unmapped: record,
  };
}

function apiActivity(decision: Fact): Mapped {
  const { action, resource, source, host, workload, session, device, verdict, enforced, status } = decision;
  const principal = principalOf(decision);
  const outcome =
    verdict === 'allow'
      ? { action_id: 1, action: 'Allowed', disposition_id: 1, disposition: 'Allowed', status_id: 1, status: 'Success' }
      : enforced === false
        ? {
            action_id: 3,
            action: 'Observed',
            disposition_id: 17,
            disposition: 'Logged',
            status_id: 1,
            status: 'Success',
          }
        : {
            action_id: 2,
            action: 'Denied',
            disposition_id: 2,
            disposition: 'Blocked',
            status_id: 2,
            status: 'Failure',
          };
  const isHttp = decision.resourceType === undefined;
  const fields = {
    ...outcome,
    severity_id: decision.tier === 'full' ? 4 : verdict === 'deny' ? 2 : 1,
    message: `${verdict} ${action} ${resource}`,
    status_detail: decision.reason,
    risk_score: decision.risk,
    actor: principal
      ? { user: { uid: principal.value, name: principal.value }, session: { uid: session, issuer: principal.iss } }
      : { user: { name: 'unknown', type_id: 0 } },
    api: { operation: action },
    src_endpoint: { ...(isIP(String(source)) ? { ip: source } : { name: textOf(source) ?? 'unknown' }), uid: device },
    dst_endpoint: textOf(workload) && { svc_name: workload },
    http_request: isHttp
      ? {
          http_method: METHODS.test(String(action)) ? action : undefined,
          url: { path: resource, hostname: textOf(host) },
        }
      : undefined,
    http_response: status === undefined ? undefined : { code: status },
    resources: isHttp ? undefined : [{ name: resource, type: decision.resourceType }],
    policy: { uid: decision.policy },
  };
  return { classUid: 6003, activity: ACTIVITIES.get(action) ?? OTHER, fields };
}

function workloadOf({ workload }: Fact): Fields[] | undefined {
  return textOf(workload) ? [{ name: workload, type: 'workload' }] : undefined;
}

function alert(signal: Fact): Mapped {
  const title = textOf(signal.name) ?? `An alert from ${textOf(signal.detector) ?? 'a detector'}`;
  const fields = {
    severity_id: SEVERITIES.indexOf(signal.severity) + 1,
    status_id: 1,
    is_alert: true,
    message: title,
    risk_score: signal.risk,
    finding_info: { uid: signal.id, title },
    resources: workloadOf(signal),
  };
  return { classUid: 2004, activity: 1, fields };
}

/** An incident is one finding. Its close ends the capture and not the investigation, so it is an update like the other steps. */
function incident(step: Fact): Mapped {
  const opened = step.type === 'incident.opened';
  const fields = {
    severity_id: opened ? (step.tier === 'full' ? 4 : 2) : /\.failed$/.test(step.type) ? 4 : 1,
    status_id: opened ? 1 : 2,
    is_alert: opened && step.tier === 'full',
    message: step.type,
    finding_info: { uid: step.incident, title: `Custos incident ${step.incident}` },
    resources: workloadOf(step),
  };
  return { classUid: 2004, activity: opened ? 1 : 2, fields };
}

function other({ type }: Fact): Mapped {
  return { classUid: 0, activity: OTHER, fields: { activity_name: type, message: type } };
}
