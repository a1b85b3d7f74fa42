// A playbook takes 404 for leave to destroy, so it is given only where the worker has looked and nothing is there.
import type { Context } from '../context.js';
import { mayCover } from '../runtimes/resolve.js';
import { isGenerated, type Miss } from '../runtimes/target.js';
import { isAimedAt, MIN_ID_PREFIX, type Missed } from '../signals/locate.js';
import type { Aim } from '../signals/signal.js';
import { type Answer, problem } from './endpoint.js';

export function answerTo({ kind, reason }: Miss): Answer {
  if (kind === 'absent') return problem(404, 'unknown-target', reason);
  return kind === 'failed' ? problem(503, 'lookup-failed', reason) : problem(409, 'target-refused', reason);
}

/** The answer to a hold for which no single instance was found. */
export function unfound(context: Context, aim: Aim, { outcome, reason }: Missed): Answer {
  if (outcome === 'ambiguous-target') return problem(409, outcome, `${reason}. Add "container".`);
  if (isNearMiss(context, aim))
    return problem(
      400,
      'malformed',
      `container: this may mean a running container, or another. Give at least ${MIN_ID_PREFIX} digits of its id.`,
    );
  return answerTo(
    context.inventory.doubtAbout(workloadsFor(context, aim)) ?? {
      kind: 'absent',
      reason: reason ?? 'no workload of this worker has a running instance by that name',
    },
  );
}

/** Whether an engine would take it for a running instance: by a short start of its id, or by a name that looks like an id. */
function isNearMiss({ inventory }: Context, aim: Aim): boolean {
  const given = aim.kind === 'container' ? aim.id : 'container' in aim ? aim.container : undefined;
  if (given === undefined) return false;
  const near = inventory.known(
    ({ id, container }) => (isGenerated(id) && id.startsWith(given)) || container?.name === given,
  );
  return near.some(
    (each) => aim.kind === 'container' || isAimedAt({ ...aim, container: each.id } as Aim, each.name, each),
  );
}

/** Those that could cover it. */
function workloadsFor({ config }: Context, aim: Aim): string[] {
  const named = aim.kind === 'workload' ? aim.name : aim.kind === 'pod' ? aim.workload : undefined;
  if (named !== undefined) return [named];
  return Object.entries(config.workloads).flatMap(([name, workload]) =>
    (aim.kind === 'pod' ? mayCover(workload, aim.pod) : workload.runtime !== 'process') ? name : [],
  );
}
