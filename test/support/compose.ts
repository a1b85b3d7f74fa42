import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, realpathSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { findProgram } from '../../core/programs.js';
import { runProgram, spawnPlain } from './custos.js';
import { removeCgroups, unmountBelow } from './docker.js';
import { needs, ROOT } from './needs.js';
import { scratch, until, writeFiles } from './scratch.js';
import { readText } from './sources.js';
import { uniqueName } from './workloads.js';

/** Options for a test of the stack. An engine without a bridge, which builds the images, removes a docker0 that it finds. */
export function needsCompose() {
  const lack = needs('root', 'dockerd', 'docker', 'docker-compose', 'curl', 'npm', 'node24', 'opa');
  if (lack.skip || !existsSync('/sys/class/net/docker0')) return lack;
  if (process.env.CUSTOS_NO_SKIPS) throw new Error('This run may not skip, and this host has a docker0.');
  return { skip: 'needs a host without a docker0 of its own' };
}

/** Gives what a program printed, and throws if it failed. */
async function succeed(program, args, options) {
  const result = await runProgram(program, args, options);
  if (result.code !== 0)
    throw new Error(`${program} ${args.join(' ')} failed:\n${(result.stdout + result.stderr).slice(-6000)}`);
  return result.stdout.trim();
}

/** The folders of an engine of the test's own, and the way to start it on them. */
function makeEngine(t) {
  const [folder, parent] = [scratch(t, { 'client/cli-plugins/.keep': '' }), uniqueName()];
  const at = (name) => join(folder, name);
  writeFiles(folder, {
    'daemon.json': {
      hosts: [`unix://${at('sock')}`],
      pidfile: at('pid'),
      'data-root': at('data'),
      'exec-root': at('exec'),
      'cgroup-parent': `/${parent}`,
      'exec-opts': ['native.cgroupdriver=cgroupfs'],
    },
  });
  symlinkSync(findProgram('docker-compose'), at('client/cli-plugins/docker-compose'));
  t.teardown(() => removeCgroups(parent));
  const env = {
    PATH: process.env.PATH,
    HOME: folder,
    DOCKER_CONFIG: at('client'),
    DOCKER_BUILDKIT: '0',
    DOCKER_HOST: `unix://${at('sock')}`,
    DOCKER_SOCKET: at('sock'),
    DOCKER_EXEC_ROOT: at('exec'),
    DOCKER_DATA_ROOT: at('data'),
  };
  async function start(program, ...args) {
    const daemon = spawnPlain(program, [...args, '--config-file', at('daemon.json')], { stdio: 'ignore' });
    const ended = once(daemon, 'exit').then(() => unmountBelow(folder));
    const stop = () => {
      daemon.kill('SIGTERM');
      return ended;
    };
    t.teardown(stop);
    await until('Docker to start', async () => {
      if (daemon.exitCode !== null) throw new Error('dockerd ended');
      return existsSync(at('sock')) && (await runProgram('docker', ['version'], { env })).code === 0;
    });
    return { stop, network: `/proc/${daemon.pid}/ns/net` };
  }
  return { env, start };
}

/** No image is pulled. Each that the Dockerfile names is made here, with this host's way to the npm registry. */
async function makeBaseImages(t, docker) {
  const named = (repository) => new RegExp(`^FROM (${repository}:\\S+)`, 'm').exec(readText('Dockerfile'))[1];
  const debian = join(dirname(findProgram('docker-compose')), '../images/debian-forky.tar');
  if (!existsSync(debian)) throw new Error(`There is no ${debian}. Run scripts/install-test-tools.`);
  const [node, opa] = [scratch(t), scratch(t)];
  const copy = (from, to) => cpSync(realpathSync(from), to, { recursive: true });
  const registry = await succeed('npm', ['config', 'get', 'registry']);
  const ca = process.env.NODE_EXTRA_CA_CERTS;
  copy(findProgram('node24'), join(node, 'root/usr/local/bin/node'));
  copy(join(realpathSync(findProgram('npm')), '../..'), join(node, 'root/usr/local/lib/node_modules/npm'));
  symlinkSync('../lib/node_modules/npm/bin/npm-cli.js', join(node, 'root/usr/local/bin/npm'));
  mkdirSync(join(node, 'root/usr/local/etc'));
  if (ca) copy(ca, join(node, 'root/usr/local/etc/registry.crt'));
  writeFiles(node, {
    'root/usr/local/etc/npmrc': `registry=${registry}\n${ca ? 'cafile=/usr/local/etc/registry.crt\n' : ''}`,
    Dockerfile: `FROM ${named('debian')}\nCOPY root /\n`,
  });
  copy(findProgram('opa'), join(opa, 'opa'));
  writeFiles(opa, { Dockerfile: 'FROM scratch\nCOPY opa /\n' });
  await Promise.all([
    docker('import', debian, named('debian')).then(() => docker('build', '-t', named('node'), node)),
    docker('build', '-t', named('openpolicyagent/opa'), opa),
  ]);
}

/**
 * An engine on which the images of the repository's docker-compose.yml have been built. It builds on the host's network,
 * for the registries, with no bridge or firewall rule. It then starts again in a network namespace of its own.
 */
export async function buildStack(t) {
  const { env, start } = makeEngine(t);
  const options = (more) => ({ cwd: ROOT, env: { ...env, ...more } });
  const docker = (...words) => succeed('docker', words, options());
  const builder = await start('dockerd', '--bridge=none', '--iptables=false', '--ip-forward=false', '--ip-masq=false');
  await makeBaseImages(t, docker);
  const onHost = { build: { network: 'host' } };
  const override = join(scratch(t, { 'build.json': { services: { setup: onHost, guard: onHost } } }), 'build.json');
  // One after the other, or each would build the stage that they share.
  for (const service of ['guard', 'setup'])
    await docker('compose', '-f', 'docker-compose.yml', '-f', override, 'build', service);
  // The layers stay and the names go, so that `up` has to build too, as it does for a new user.
  for (const image of ['custos', 'custos-worker']) {
    await docker('tag', `${image}:local`, `${image}:cache`);
    await docker('rmi', `${image}:local`);
  }
  await builder.stop();
  const { network } = await start('unshare', '--net', 'sh', '-c', 'ip link set lo up && exec dockerd "$@"', '-');
  t.teardown(() => docker('compose', '--profile', 'attack', 'down', '--timeout', '0'));
  return {
    docker,
    /** A command as a user would type it, on the host where the ports are published. */
    shell: (line, more) => succeed('nsenter', [`--net=${network}`, 'bash', '-euc', line], options(more)),
    inspect: async (service) => JSON.parse(await docker('inspect', `custos-${service}-1`))[0],
  };
}
