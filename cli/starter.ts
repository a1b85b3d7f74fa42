import { readFileSync } from 'node:fs';
import type { EngineName } from '../core/config/policy.js';
import { packageFile } from '../core/version.js';

const POLICIES: Record<EngineName, { section: string; files: string[] }> = {
  cedar: { section: '{ engine: cedar, path: policy.cedar }', files: ['policy.cedar'] },
  opa: { section: '{ engine: opa, path: policy.rego }', files: ['policy.rego'] },
  casbin: { section: '{ engine: casbin, model: model.conf, path: policy.csv }', files: ['model.conf', 'policy.csv'] },
};

function examplePolicy(engine: EngineName): Record<string, string> {
  return Object.fromEntries(
    POLICIES[engine].files.map((name) => [name, readFileSync(packageFile(`examples/${engine}/${name}`), 'utf8')]),
  );
}

/** What `custos init` writes, by file name. */
export function starterFiles(engine: EngineName, upstream: URL): Record<string, string> {
  const config = `# Every key is described in docs/configuration.md. Paths are relative to this file.
gateway:
  listen: 127.0.0.1:${upstream.port === '8080' ? 8081 : 8080}

# Until an issuer is named here, every caller is anonymous.
identity:
  issuers: []
  # issuers:
  #   - { issuer: https://idp.example, audience: shop }

policy: ${POLICIES[engine].section}

routes:
  - path: /*
    upstream: ${JSON.stringify(upstream.origin)}
    auth: optional # the policy decides about anonymous callers; "required" answers them 401
    # mode: observe # records what would be denied, and lets it through
    # workload: shop
    capture: # the first match wins
      # - { when: { path: /admin/export, verdict: deny }, tier: full, contain: kill }
      - { when: { verdict: deny }, tier: targeted }

worker:
  budget: { rate: 0.05, burst: 4 } # full captures: a second, and at once

# Witnesses the logs, expires what is old, and is the one way to the evidence: see docs/custody.md.
console: {} # on 127.0.0.1:8070, or another port if that is taken

# What the worker may freeze, capture and kill. "custos doctor" checks each.
workloads:
  # shop: { runtime: docker, container: shop }

# Alerts from Falco, Suricata, Tetragon or a SOAR. docs/detectors.md has a recipe for each.
# signals:
#   falco:
#     tokenFile: falco.token
#     rules: [{ when: { severity: high }, tier: full, contain: kill }]
`;
  return { 'custos.yaml': config, ...examplePolicy(engine) };
}
