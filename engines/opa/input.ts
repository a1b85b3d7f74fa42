import { formatTime } from '../../core/clock.js';
import type { Question } from '../engine.js';

export const DEFAULT_ENTRYPOINT = 'envoy/authz/allow';

const VERSION = { ext_authz: 'v3', encoding: 'protojson' };

/** The input that opa-envoy gives a policy, with `custos` beside it. The body is never read. */
export function toInput(question: Question): object {
  const { method, target, scheme, protocol, principal, peer, destination, evaluation } = question;
  const authority = String(question.headers.host ?? question.host);
  const headers: Record<string, string> = {
    ':authority': authority,
    ':method': method,
    ':path': target,
    ':scheme': scheme,
  };
  for (const [name, value] of Object.entries(question.headers)) {
    if (value !== undefined && name !== 'host') headers[name] = asUtf8(String(value));
  }
  const mark = target.indexOf('?');
  return {
    attributes: {
      source: { address: socketAddress(question.ip, question.port), principal: peer },
      destination: destination && { address: socketAddress(destination.address, destination.port) },
      request: {
        time: formatTime(question.time),
        http: { id: question.trace, method, host: authority, scheme, protocol, path: target, headers },
      },
    },
    parsed_path: question.path.replace(/%2F/g, '/').replace(/^\/+/, '').split('/'),
    parsed_query: mark < 0 ? {} : parseQuery(target.slice(mark + 1)),
    parsed_body: null,
    truncated_body: false,
    source_principal: peer,
    version: VERSION,
    custos: {
      principal: principal && {
        iss: principal.iss,
        sub: principal.sub,
        roles: principal.roles,
        claims: principal.claims,
      },
      device: question.device,
      risk: question.risk,
      authzen: evaluation,
    },
  };
}

/** Node gives a header one character for each byte. */
function asUtf8(value: string): string {
  return /[\x80-\xff]/.test(value) ? Buffer.from(value, 'latin1').toString() : value;
}

function socketAddress(address: string, portValue: number): object {
  return { socketAddress: { address, portValue } };
}

function parseQuery(query: string): Record<string, string[]> {
  const parsed: Record<string, string[]> = Object.create(null);
  for (const [name, value] of new URLSearchParams(`?${query}`)) {
    parsed[name] ??= [];
    parsed[name].push(value);
  }
  return parsed;
}
