import { dirname, join } from 'node:path';
import type { WorkloadOf } from '../../core/config/worker.js';
import { cgroupsOf } from '../host/cgroups.js';
import { readProc, readStat } from '../host/processes.js';
import { askEngine, engineSocket } from './docker-api.js';
import { foundIn, readState } from './runc.js';
import { absent, type Found, failed, refuse } from './target.js';

interface Inspection {
  readonly Id: string;
  readonly Name: string;
  readonly State: { readonly Pid: number };
  readonly Config: { readonly Image?: string };
  readonly GraphDriver?: { readonly Data?: { readonly UpperDir?: string } | null };
}

export async function findDocker(workload: WorkloadOf<'docker'>): Promise<Found> {
  const { container, label } = workload;
  const [id, ...more] = container === undefined ? await idsByLabel(workload) : [container];
  if (id !== undefined && more.length === 0) return inspect(workload, id);
  const count = id === undefined ? 0 : more.length + 1;
  throw refuse(`${count} running containers have the label "${label}", and this needs exactly one: check "label"`);
}

/** All that have the label. `known` still run, and need not be inspected again. */
export async function selectDocker(
  workload: WorkloadOf<'docker'>,
  known: readonly Found[],
  passedOver: (error: unknown) => void,
): Promise<Found[]> {
  const found: Found[] = [];
  for (const id of await idsByLabel(workload)) {
    // One may end between the list and its inspection.
    const one = known.find((each) => each.id === id) ?? (await inspect(workload, id).catch(passedOver));
    if (one) found.push(one);
  }
  return found;
}

async function inspect(workload: WorkloadOf<'docker'>, given: string): Promise<Found> {
  const engine = engineSocket(workload.socket);
  const reply = await askEngine(engine, `/containers/${encodeURIComponent(given)}/json`);
  if (!reply) throw absent(`the engine at ${engine} has no single container "${given}": check "container"`);
  const {
    Id: id,
    Name,
    State: { Pid: pid },
    Config,
    GraphDriver,
  }: Inspection = JSON.parse(reply.toString());
  if (!pid) throw absent(`the container "${given}" is not running`);
  const described = {
    name: Name.replace(/^\//, ''),
    image: Config.Image,
    upperDir: GraphDriver?.Data?.UpperDir,
    engine,
  };

  for (const root of workload.root ? [workload.root] : stateRoots(pid)) {
    const state = readState(root, id);
    if (state?.init_process_pid !== pid) continue;
    const found = foundIn(root, state);
    return { ...found, container: { ...found.container, ...described } };
  }
  // Another OCI runtime, such as crun. Engines put the id in the cgroup's path, which proves that the pid is this container's.
  if (!readProc(pid, 'cgroup')?.includes(id)) {
    throw failed(
      `process ${pid} is not the container "${given}" from here: run the worker in the host's pid and cgroup namespaces`,
    );
  }
  return { id, pid, cgroups: cgroupsOf(pid).filter(({ path }) => path.includes(id)), container: described };
}

async function idsByLabel({ socket, label }: WorkloadOf<'docker'>): Promise<string[]> {
  const filters = encodeURIComponent(JSON.stringify({ label: [label] }));
  const engine = engineSocket(socket);
  const reply = await askEngine(engine, `/containers/json?filters=${filters}`);
  if (!reply) throw failed(`what listens at ${engine} does not list containers: check "socket"`);
  const running: { Id: string }[] = JSON.parse(String(reply));
  return running.map(({ Id }) => Id);
}

/** Docker's usual folder, Podman's, and that of an engine with another exec root, which the shim's arguments give away. */
function stateRoots(pid: number): string[] {
  const shim = (readProc(readStat(pid)?.parent ?? 0, 'cmdline') ?? '').split('\0');
  const address = shim.includes('-address') ? shim[shim.indexOf('-address') + 1] : undefined;
  const execRoots = [...(address ? [dirname(dirname(address))] : []), '/var/run/docker'];
  return [...execRoots.map((root) => join(root, 'runtime-runc/moby')), '/run/runc'];
}
