import type { WorkloadOf } from '../../core/config/worker.js';
import { findState, foundIn, isUp, labelOf, listStates, type RuncState } from './runc.js';
import { type Found, refuse } from './target.js';

const cri = (state: RuncState, name: string): string | undefined => labelOf(state, `io.kubernetes.cri.${name}`);

/** containerd keeps its containers in runc's state folder, with the pod's names among their annotations. */
export function findContainerd(workload: WorkloadOf<'containerd'>): Found {
  const { root } = workload;
  const state = workload.pod === undefined ? findState(root, workload.container as string) : findInPod(workload);
  const found = foundIn(root, state);
  const [namespace, pod, uid, name] = ['sandbox-namespace', 'sandbox-name', 'sandbox-uid', 'container-name'].map(
    (key) => cri(state, key),
  );
  const logs = uid && name ? `/var/log/pods/${namespace}_${pod}_${uid}/${name}` : undefined;
  return { ...found, container: { ...found.container, name: name ?? state.id, image: cri(state, 'image-name'), logs } };
}

function findInPod({ root, namespace, pod, container }: WorkloadOf<'containerd'>): RuncState {
  const inPod = listStates(root).filter(
    (state) =>
      cri(state, 'sandbox-namespace') === namespace &&
      cri(state, 'sandbox-name') === pod &&
      cri(state, 'container-type') === 'container' &&
      isUp(state),
  );
  const matches = inPod.filter((state) => container === undefined || cri(state, 'container-name') === container);
  if (matches.length === 1) return matches[0] as RuncState;
  if (inPod.length === 0)
    throw refuse(
      `the pod ${namespace}/${pod} has no running container in ${root}: check its name, its node and "root"`,
    );
  const names = inPod.map((state) => cri(state, 'container-name')).sort();
  throw refuse(`the pod ${namespace}/${pod} runs ${names.join(', ')}: name one of them as "container"`);
}
