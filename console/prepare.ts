import { existsSync } from 'node:fs';
import { keyedClasses } from '../core/config/classes.js';
import { type ConsoleConfig, DEFAULT_CLASS } from '../core/config/custody.js';
import type { Config } from '../core/config/load.js';
import type { Logger } from '../core/logger.js';
import { readKeyPair } from '../core/pem.js';
import { TokenVerifier } from '../core/tokens/tokens.js';
import { lookUpUser } from '../core/users.js';
import { keyFiles, readIdentity } from '../vault/keys.js';
import { AccessPolicy } from './access/policy.js';
import { checkSignIn } from './access/sign-in.js';
import { type Cosigner, readCosigners } from './witness/cosigners.js';

/** What a console reads before it starts. */
export interface Prepared {
  readonly section: ConsoleConfig;
  readonly policy: AccessPolicy;
  readonly issuers: TokenVerifier;
  readonly cosigners: readonly Cosigner[];
  close(): Promise<void>;
}

export function consoleSection(config: Config): ConsoleConfig {
  if (config.console) return config.console;
  throw config.errorAt(['console'], 'this is missing. Add it, as in "console: { listen: 127.0.0.1:8070 }".');
}

/** Loads all that the configuration names for the console, and writes nothing. */
export function prepareConsole(config: Config, logger: Logger): Prepared {
  const section = consoleSection(config);
  if (section.tls) readKeyPair(section.tls.cert, section.tls.key);
  if (section.user !== undefined && process.platform !== 'win32') lookUpUser(section.user);
  checkSignIn(config, section);
  const cosigners = readCosigners(config.witnesses);
  const policy = new AccessPolicy(section);
  const issuers = new TokenVerifier(section.issuers, logger);
  const close = (): Promise<void> => {
    policy.close();
    return issuers.close();
  };
  return { section, policy, issuers, cosigners, close };
}

/** The vault's private keys that are here. Without one the console does all but open that class's evidence. */
export function readIdentities(config: Config, logger: Logger): Map<string, string> {
  const identities = new Map<string, string>();
  for (const dataClass of [undefined, ...keyedClasses(config)]) {
    const path = keyFiles(config.keysDir, dataClass).identity;
    if (existsSync(path)) identities.set(dataClass ?? DEFAULT_CLASS, readIdentity(config.keysDir, dataClass));
    else logger.warn(`there is no ${path}, so the evidence that it opens cannot be read`);
  }
  return identities;
}

/** What is valid, yet is seldom what was meant. */
export function consoleWarnings({ console: section, witnesses, identity }: Config): string[] {
  if (!section)
    return witnesses.length > 0 ? ['there are witnesses, but no console in this file to send them checkpoints.'] : [];
  const warnings: string[] = [];
  if (section.listen && !section.tls && !/^(127\.|::1$|localhost$)/.test(section.listen.host))
    warnings.push(
      'the console listens beyond this host without console.tls, so tokens and evidence travel in the clear.',
    );
  for (const { issuer, audience, jwks } of section.issuers) {
    const shared = identity.issuers.some(
      (each) => each.issuer === issuer && each.audience.some((one) => audience.includes(one)),
    );
    if (shared)
      warnings.push(
        `the console takes the same tokens of ${issuer} as the gateway passes to your services. Give it an audience of its own.`,
      );
    if (/^http:\/\/(?!127\.|\[::1\]|localhost[:/])/.test(String(jwks ?? issuer)))
      warnings.push(
        `the keys of ${issuer} are fetched over plain HTTP, so anyone on the way can sign in to the console. Use https.`,
      );
  }
  if (section.silence < section.interval * 3)
    warnings.push('console.silence is less than three times console.interval, so a live writer may seem silent.');
  return warnings;
}
