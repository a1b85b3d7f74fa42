import type { EngineName } from '../core/config/policy.js';
import type { Claims, Subject } from '../core/tokens/identity.js';
import type { Tier } from '../recorder/entries/common.js';
import type { PolicyVersion } from './version.js';

export type { Claims, Subject };
export type HeaderMap = Readonly<Record<string, string | string[] | undefined>>;

interface Described {
  readonly properties?: Claims | undefined;
}

/** An OpenID AuthZEN evaluation request. */
export interface Evaluation {
  readonly subject: Described & { readonly type: string; readonly id: string };
  readonly action: Described & { readonly name: string };
  readonly resource: Described & { readonly type: string; readonly id: string };
  readonly context?: Claims | undefined;
}

/** Whether an AuthZEN resource stands for an HTTP path, so that policies for proxied requests apply to it. */
export function isPathResource({ type }: Evaluation['resource']): boolean {
  return /^(route|path)$/i.test(type);
}

/** One request, as every engine is asked about it. */
export interface Question {
  readonly method: string;
  /** Decoded, without the query. */
  readonly path: string;
  /** As it will be forwarded: encoded, with the query. */
  readonly target: string;
  /** In lower case, without the port. */
  readonly host: string;
  readonly scheme: string;
  readonly protocol: string;
  readonly headers: HeaderMap;
  readonly ip: string;
  readonly port: number;
  readonly destination?: { readonly address: string; readonly port: number } | undefined;
  /** The identity in the client's certificate. */
  readonly peer?: string | undefined;
  readonly principal?: Subject | undefined;
  readonly device?: string | undefined;
  readonly risk: number;
  readonly trace: string;
  /** Wall-clock milliseconds. */
  readonly time: number;
  readonly evaluation?: Evaluation | undefined;
}

export type HeaderList = readonly (readonly [name: string, value: string])[];

/** What an OPA object result asks of the proxy. */
export interface Edits {
  /** On an allow, set on the upstream's request. On a deny, sent to the client. */
  readonly headers: HeaderList;
  readonly removeHeaders: readonly string[];
  readonly responseHeaders: HeaderList;
  readonly setQuery: HeaderList;
  readonly removeQuery: readonly string[];
  readonly status?: number | undefined;
  readonly body?: string | undefined;
}

export interface Answer {
  readonly allow: boolean;
  /** The rules that decided, or that failed, where the engine names them. */
  readonly rules?: readonly string[] | undefined;
  /** Why the policy could not decide. Such an answer is always a deny. */
  readonly error?: string | undefined;
  /** The capture tier that the policy asks for. */
  readonly tier?: Tier | undefined;
  readonly risk?: number | undefined;
  readonly edits?: Edits | undefined;
  /** The revisions of a remote server's bundles. */
  readonly revision?: string | undefined;
}

export interface Engine {
  readonly name: EngineName;
  readonly version: PolicyVersion;
  /** Never throws: a failure is a deny with its cause. */
  decide(question: Question): Answer | Promise<Answer>;
  close(): Promise<void>;
}
