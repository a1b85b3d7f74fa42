import { existsSync } from 'node:fs';
import type { WorkloadOf } from '../../core/config/worker.js';
import { wildcard } from '../../core/wildcard.js';
import type { Pod } from '../../recorder/entries/signals.js';
import { criLabel, findState, foundIn, isUp, listStates, podOf, type RuncState } from './runc.js';
import { type Found, failed, refuse } from './target.js';

type Workload = WorkloadOf<'containerd'>;

/** containerd keeps its containers in runc's state folder, with the pod's names among their annotations. */
export function findContainerd(workload: Workload): Found {
  const { root, pod, container } = workload;
  return describe(
    root,
    pod === undefined && container !== undefined ? findState(root, container) : findInPod(workload),
  );
}

/** Each container of each pod that the workload's patterns cover. */
export function selectPods(workload: Workload, known: readonly Found[], passedOver: (error: unknown) => void): Found[] {
  if (!existsSync(workload.root)) passedOver(failed(`there is no folder ${workload.root}: check "root"`));
  return inPods(workload)
    .filter((state) => isWanted(workload, state))
    .map((state) => known.find(({ id }) => id === state.id) ?? describe(workload.root, state));
}

export function coversPod({ namespace = 'default', pod = '*' }: Workload, given: Pod): boolean {
  return wildcard(namespace)(given.namespace) && wildcard(pod)(given.name);
}

function describe(root: string, state: RuncState): Found {
  const [found, pod, name] = [foundIn(root, state), podOf(state), criLabel(state, 'container-name')];
  const logs = pod?.uid && name ? `/var/log/pods/${pod.namespace}_${pod.name}_${pod.uid}/${name}` : undefined;
  const image = criLabel(state, 'image-name');
  return { ...found, container: { ...found.container, name: name ?? state.id, image, logs } };
}

function inPods(workload: Workload): RuncState[] {
  return listStates(workload.root).filter((state) => {
    const pod = podOf(state);
    return pod && coversPod(workload, pod) && criLabel(state, 'container-type') === 'container' && isUp(state);
  });
}

function isWanted({ container }: Workload, state: RuncState): boolean {
  return container === undefined || criLabel(state, 'container-name') === container;
}

function findInPod(workload: Workload): RuncState {
  const { root, namespace = 'default', pod = '*' } = workload;
  const inPod = inPods(workload);
  const matches = inPod.filter((state) => isWanted(workload, state));
  if (matches.length === 1) return matches[0] as RuncState;
  if (inPod.length === 0)
    throw refuse(
      `the pod ${namespace}/${pod} has no running container in ${root}: check its name, its node and "root"`,
    );
  const pods = new Set(inPod.map((state) => JSON.stringify(podOf(state))));
  if (pods.size > 1) throw refuse(`${pods.size} running pods match ${namespace}/${pod}, and this needs exactly one`);
  const names = inPod.map((state) => criLabel(state, 'container-name')).sort();
  throw refuse(`the pod ${namespace}/${pod} runs ${names.join(', ')}: name one of them as "container"`);
}
