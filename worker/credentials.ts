import type { Config } from '../core/config/load.js';
import { endpointsOf } from '../core/config/response-checks.js';
import { readSecret } from '../core/outside.js';
import { readCertificates } from '../core/pem.js';
import { readWorkerTls } from './api/server.js';

/** Reads each credential once, so that a wrong path is found at the start and not at the first attack. */
export function checkCredentials(config: Config): void {
  const { tls, webhook, kubernetes } = config.worker ?? {};
  const secrets = [
    ...endpointsOf(config).map(([, { tokenFile }]) => tokenFile),
    webhook?.secretFile,
    webhook?.tokenFile,
    kubernetes?.tokenFile,
  ];
  const authorities = [
    webhook?.ca,
    kubernetes?.url.protocol === 'https:' && kubernetes.ca,
    kubernetes?.admission?.peers?.ca,
  ];
  if (tls) readWorkerTls(tls);
  for (const path of secrets) if (path) readSecret(path);
  for (const path of authorities) if (path) readCertificates(path);
}
