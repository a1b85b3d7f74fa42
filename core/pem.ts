import { createPrivateKey, X509Certificate } from 'node:crypto';
import { CustosError } from './errors.js';
import { readUserText } from './text.js';

/** Reads certificates. Node would take a file without any, and then trust nothing without saying why. */
export function readCertificates(path: string): string {
  const pem = readUserText(path, 'the certificate');
  try {
    new X509Certificate(pem);
  } catch {
    throw new CustosError('KEY_INVALID', `${path}: this is not a PEM certificate. It must hold "BEGIN CERTIFICATE".`);
  }
  return pem;
}

export function readKeyPair(certPath: string, keyPath: string): { cert: string; key: string } {
  const pair = { cert: readCertificates(certPath), key: readUserText(keyPath, 'the private key') };
  let problem = `this is not the key of ${certPath}. Give the two that belong together.`;
  try {
    if (new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key))) return pair;
  } catch {
    problem = 'this is not a PEM private key without a passphrase. Convert it with "openssl pkey".';
  }
  throw new CustosError('KEY_INVALID', `${keyPath}: ${problem}`);
}
