import { formatTime, now } from '../../core/clock.js';
import { send } from './http.js';

export const TOKEN = 'a-token-for-the-tests-only';

/** Posts text as it is, and anything else as JSON, with the token unless `headers` are given. */
export function post(base, path, body, options = {}) {
  const bytes = typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  return send(base, path, { method: 'POST', body: bytes, headers: { authorization: `Bearer ${TOKEN}` }, ...options });
}

/** As text, since `evt.time` is a number that JavaScript cannot hold. */
export function falcoAlert(id, { rule = 'Shell in container', priority = 'Critical', time = now(), fields = {} } = {}) {
  const alert = { time: formatTime(time).replace('Z', '789Z'), rule, priority, source: 'syscall', tags: ['shell'] };
  return JSON.stringify({
    ...alert,
    output_fields: { 'container.id': id.slice(0, 12), 'evt.time': 0, ...fields },
  }).replace('"evt.time":0', '"evt.time":1767607200123456789');
}

export function tetragonKill(id, pid) {
  const process = { pid, binary: '/node', docker: id.slice(0, 31) };
  const event = {
    process,
    policy_name: 'no-shadow',
    function_name: 'security_file_open',
    action: 'KPROBE_ACTION_SIGKILL',
  };
  return `${JSON.stringify({ process_kprobe: event, node_name: 'node-1', time: formatTime(now()) })}\n`;
}

export function eveEvent(type, [source, sourcePort], [destination, destinationPort], alert?) {
  const ends = { src_ip: source, src_port: sourcePort, dest_ip: destination, dest_port: destinationPort };
  const timestamp = formatTime(now()).replace('Z', '+0000');
  return `${JSON.stringify({ timestamp, event_type: type, proto: 'TCP', ...ends, alert })}\n`;
}

/** The value of one series of a worker's or a gateway's metrics. */
export async function metric(base, series, options?) {
  const line = (await send(base, '/metrics', options)).text.split('\n').find((each) => each.startsWith(`${series} `));
  return Number(line?.slice(series.length) ?? 0);
}
