import { closeSync, openSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../core/programs.js';
import { packageFile } from '../../core/version.js';
import { freePort, type Stage } from '../../rehearsal/stage.js';
import type { Values } from '../benchmark.js';
import { AUDIENCE, type Callers, ISSUER, PRINCIPALS } from './callers.js';
import type { Load } from './load.js';
import { answering, cpuMicrosOf, startNginx, startProgram } from './servers.js';

export function peerLacks(): string | undefined {
  return process.platform === 'linux' ? ['nginx', 'opa'].find((name) => !findProgram(name)) : 'Linux';
}

/** The example policy, in which OPA works out what the gateway would hand it. An undefined rule makes OPA answer 404. */
function policyFor({ jwksFile }: Callers): string {
  const constraints = JSON.stringify({ cert: readFileSync(jwksFile, 'utf8'), iss: ISSUER, aud: AUDIENCE });
  const rules = readFileSync(packageFile('examples/opa/policy.rego'), 'utf8')
    .replaceAll('input.custos.principal', 'claims')
    .replaceAll('input.parsed_path', 'parsed_path');
  return `${rules}
parsed_path := split(trim_left(input.attributes.request.http.path, "/"), "/")

claims := payload if {
	token := trim_prefix(input.attributes.request.http.headers.authorization, "Bearer ")
	[valid, _, payload] := io.jwt.decode_verify(token, ${constraints})
	valid
}

pass if allow
`;
}

function siteFor(port: number, opaPort: number, upstream: string): string {
  const http = '{"method":"$asked","path":"$path","headers":{"authorization":"$http_authorization"}}';
  return `upstream opa { server 127.0.0.1:${opaPort}; keepalive 128; keepalive_requests 100000000; }
upstream shop { server ${new URL(upstream).host}; keepalive 128; keepalive_requests 100000000; }
server {
  listen 127.0.0.1:${port};
  proxy_http_version 1.1;
  proxy_set_header Connection "";
  location / { set $asked $request_method; set $path $uri; auth_request /decide; proxy_pass http://shop; }
  location = /decide {
    internal;
    proxy_method POST;
    proxy_pass_request_headers off;
    proxy_set_body '{"attributes":{"request":{"http":${http}}}}';
    proxy_intercept_errors on;
    error_page 404 = @denied;
    proxy_pass http://opa/v0/data/envoy/authz/pass;
  }
  location @denied { return 403; }
}`;
}

export interface Peer {
  readonly url: string;
  measure(load: Load, seconds: number): Promise<Values>;
}

/** nginx, asking an OPA server about each request. OPA logs its decisions to a file and, like the gateway, remembers good tokens. */
export async function startPeer(stage: Stage, callers: Callers, upstream: string): Promise<Peer> {
  const inStage = (name: string): string => join(stage.folder, name);
  const [policy, config, decisions] = [inStage('peer.rego'), inStage('peer.json'), inStage('peer.log')];
  writeFileSync(policy, policyFor(callers));
  const caching = { inter_query_builtin_value_cache: { named: { io_jwt: { max_num_entries: PRINCIPALS * 10 } } } };
  writeFileSync(config, JSON.stringify({ decision_logs: { console: true }, caching }));
  const opaPort = await freePort();
  const fd = openSync(decisions, 'a');
  const options = ['--addr', `127.0.0.1:${opaPort}`, '--disable-telemetry', '--log-level', 'error', '-c', config];
  const command = [findProgram('opa') as string, 'run', '--server', ...options, policy];
  const opa = startProgram(stage, 'subject', command, ['ignore', fd, fd]);
  closeSync(fd);
  await answering(`http://127.0.0.1:${opaPort}/health`).catch(() => {
    throw new Error(`OPA did not start: ${readFileSync(decisions, 'utf8')}`);
  });
  const port = await freePort();
  const nginx = startNginx(stage, 'subject', 'peer', siteFor(port, opaPort, upstream));
  const url = await answering(`http://127.0.0.1:${port}`);
  const cpuMicros = (): number => cpuMicrosOf(opa) + cpuMicrosOf(nginx);
  return {
    url,
    async measure(load, duration) {
      truncateSync(decisions);
      const before = cpuMicros();
      const { requests, seconds, p99 } = await load(url, duration);
      const cpu = cpuMicros() - before;
      const logged = readFileSync(decisions, 'latin1').split('"decision_id"').length - 1;
      if (logged < requests) throw new Error(`OPA logged ${logged} of ${requests} decisions`);
      return { requests, rate: requests / seconds, p99, cpu: cpu / requests, busy: cpu / 1e6 / seconds };
    },
  };
}
