import { formatTime } from '../../core/clock.js';
import type { Question } from '../engine.js';
import type { InputPath } from './reads.js';

export const DEFAULT_ENTRYPOINT = 'envoy/authz/allow';

const VERSION = { ext_authz: 'v3', encoding: 'protojson' };

type Maker<Value = unknown> = (question: Question) => Value;
/** Marks a group that some requests lack. */
const IF = Symbol('if');
interface Group {
  readonly [IF]?: Maker;
  readonly [name: string]: Maker | Group;
}

/** The input that opa-envoy gives a policy, with `custos` beside it. The body is never read. */
const INPUT: Group = {
  attributes: {
    source: { address: ({ ip, port }) => socketAddress(ip, port), principal: ({ peer }) => peer },
    destination: ({ destination }) => destination && { address: socketAddress(destination.address, destination.port) },
    request: {
      time: ({ time }) => formatTime(time),
      http: {
        id: ({ trace }) => trace,
        method: ({ method }) => method,
        host: authorityOf,
        scheme: ({ scheme }) => scheme,
        protocol: ({ protocol }) => protocol,
        path: ({ target }) => target,
        headers: headersOf,
      },
    },
  },
  parsed_path: ({ path }) => segmentsOf(path),
  parsed_query: ({ target }) => (target.includes('?') ? parseQuery(target.slice(target.indexOf('?') + 1)) : {}),
  parsed_body: () => null,
  truncated_body: () => false,
  source_principal: ({ peer }) => peer,
  version: () => VERSION,
  custos: {
    principal: {
      [IF]: ({ principal }) => principal,
      iss: ({ principal }) => principal?.iss,
      sub: ({ principal }) => principal?.sub,
      roles: ({ principal }) => principal?.roles,
      claims: ({ principal }) => principal?.claims,
    },
    device: ({ device }) => device,
    risk: ({ risk }) => risk,
    authzen: ({ evaluation }) => evaluation,
  },
};

function makerOf(group: Group, paths: readonly InputPath[]): Maker<object | undefined> {
  const parts = Object.entries(group).flatMap(([name, part]) => {
    const below = paths.filter(([first = name]) => first === name).map((path) => path.slice(1));
    return below.length === 0 ? [] : { name, make: typeof part === 'function' ? part : makerOf(part, below) };
  });
  const present = group[IF];
  return (question) => {
    if (present && !present(question)) return undefined;
    const made: Record<string, unknown> = {};
    for (const { name, make } of parts) made[name] = make(question);
    return made;
  };
}

/** Makes the input with no more than these parts need. Handing it over takes longer than most policies do. */
export function inputWith(paths: readonly InputPath[]): Maker<object> {
  return makerOf(INPUT, paths) as Maker<object>;
}

export const toInput: Maker<object> = inputWith([[]]);

function segmentsOf(path: string): string[] {
  const segments = (path.includes('%') ? path.replaceAll('%2F', '/') : path).split('/');
  let first = 0;
  while (segments[first] === '' && first < segments.length - 1) first++;
  return segments.slice(first);
}

function authorityOf({ headers, host }: Question): string {
  return String(headers.host ?? host);
}

function headersOf(question: Question): Record<string, string> {
  const { method, target, scheme } = question;
  const headers: Record<string, string> = {
    ':authority': authorityOf(question),
    ':method': method,
    ':path': target,
    ':scheme': scheme,
  };
  for (const [name, value] of Object.entries(question.headers)) {
    if (value !== undefined && name !== 'host') headers[name] = asUtf8(String(value));
  }
  return headers;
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
