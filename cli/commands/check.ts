import { consoleWarnings, prepareConsole } from '../../console/prepare.js';
import { type Config, loadConfig } from '../../core/config/load.js';
import { createLogger } from '../../core/logger.js';
import { lookUpUser } from '../../core/users.js';
import { counted } from '../../core/words.js';
import { checkRules } from '../../engines/signing/admit.js';
import { partsOf } from '../../engines/signing/parts.js';
import { gatewaySection } from '../../gateway/gateway.js';
import { readTls } from '../../gateway/listener.js';
import { Ruleset } from '../../gateway/ruleset.js';
import { warningsFor } from '../../gateway/warnings.js';
import { readClassRecipients } from '../../vault/keys.js';
import { probeStore } from '../../vault/s3/open.js';
import { checkCredentials } from '../../worker/credentials.js';
import { workerWarnings } from '../../worker/warnings.js';
import { type Common, report } from '../output.js';

export async function run(options: Common): Promise<undefined> {
  const config = loadConfig(options.config);
  const policy = config.policy && (await checkGateway(config));
  checkCredentials(config);
  const access = config.console && prepareConsole(config, createLogger('check', 'silent'));
  await access?.close();
  if (config.worker) readClassRecipients(config);
  const signed = [
    policy && (await checkRules(config, 'gateway', partsOf(config, 'gateway', policy))),
    config.worker && (await checkRules(config, 'worker', partsOf(config, 'worker'))),
    access && (await checkRules(config, 'console', partsOf(config, 'console', access.policy.version?.hash))),
  ].flatMap((each) => (each ? each.version : []))[0];
  const [routes, workloads, warnings] = [
    config.routes.length,
    Object.keys(config.workloads).length,
    [
      ...warningsFor(config),
      ...workerWarnings(config),
      ...consoleWarnings(config),
      ...(await storeWarnings(config)),
      ...(await natsWarnings(config)),
    ],
  ];
  await report(
    options,
    { ok: true, config: config.file, engine: config.policy?.engine, policy, signed, routes, workloads, warnings },
    () => {
      const parts = [
        counted(routes, 'route'),
        counted(workloads, 'workload'),
        ...(policy ? [`${config.policy?.engine} policy ${policy.slice(0, 12)}`] : []),
        ...(access ? ['a console'] : []),
        ...(signed ? [`signed as version ${signed}`] : []),
      ];
      return [
        `${options.config} is valid: ${parts.join(', ')}.`,
        ...warnings.map((warning) => `Warning: ${warning}`),
      ].join('\n');
    },
  );
}

/** An outage makes no configuration invalid, so it is a warning. A gateway has no keys, and does not ask. */
async function storeWarnings({ vault: { s3 }, worker, console }: Config): Promise<string[]> {
  const probed = s3 && (worker || console) && (await probeStore(s3));
  return probed && probed.status !== 'ok' ? [`${probed.detail}. ${probed.cure}`] : [];
}

async function natsWarnings(config: Config): Promise<string[]> {
  const { nats } = config.queue;
  const probed = nats && (await (await import('../../queue/nats/probe.js')).probeNats(config, nats));
  return probed && probed.status !== 'ok' ? [`${probed.detail}. ${probed.cure}`] : [];
}

/** Loads all that a start would, and writes nothing. Gives the policy's hash. */
async function checkGateway(config: Config): Promise<string> {
  if (config.gateway) {
    // Without `listen` it may be for the Fastify plugin, whose routes need no upstream.
    const { tls, user } = config.gateway.listen ? gatewaySection(config) : config.gateway;
    if (tls) readTls(tls);
    if (user !== undefined && process.platform !== 'win32') lookUpUser(user);
  }
  const ruleset = await Ruleset.load(config, createLogger('check', 'silent'));
  ruleset.release();
  return ruleset.engine.version.hash;
}
