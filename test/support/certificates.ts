import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from './scratch.js';

/** A certificate authority for one test. Each pair has its PEM texts, and its files under `files`. */
export function authority(t, name = 'Test CA') {
  const folder = scratch(t);
  let count = 0;
  const make = (subject, ...more) => {
    const files = { cert: join(folder, `${++count}.crt`), key: join(folder, `${count}.key`) };
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', files.key];
    execFileSync('openssl', ['req', '-x509', ...key, '-out', files.cert, '-days', '1', '-subj', subject, ...more], {
      stdio: 'ignore',
    });
    return { files, cert: readFileSync(files.cert), key: readFileSync(files.key) };
  };
  const root = make(`/CN=${name}`);
  return {
    ca: root.cert,
    file: root.files.cert,
    issue: (subject, altName = 'IP:127.0.0.1') =>
      make(
        subject,
        '-CA',
        root.files.cert,
        '-CAkey',
        root.files.key,
        '-addext',
        `subjectAltName=${altName}`,
        '-addext',
        'basicConstraints=CA:FALSE',
      ),
  };
}
