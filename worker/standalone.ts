import type { FieldPath } from '../core/config/document.js';
import { type Config, loadExcerpt } from '../core/config/load.js';
import { isSigned } from '../engines/signing/parts.js';

const WHOLE: readonly unknown[] = ['dataDir', 'keysDir', 'replica', 'log', 'queue', 'classes', 'signing', 'workloads'];
const FOR_CALLERS: readonly unknown[] = ['listen', 'tls', 'holds'];
/** A workload may have its data class from a route. */
const OF_ROUTE: readonly unknown[] = [undefined, 'path', 'workload', 'class'];

function isUsed([section, key, inner]: FieldPath): boolean {
  if (section === 'vault' || section === 'retention') return true;
  if (section === 'worker') return !FOR_CALLERS.includes(key) && !(key === 'kubernetes' && inner === 'admission');
  return section === 'routes' ? OF_ROUTE.includes(inner) : WHOLE.includes(section);
}

/** What a worker that runs for one order goes by. It listens nowhere, so an operator's shell needs no caller's secret. */
export function loadStandalone(file: string): Config {
  return loadExcerpt(file, isUsed, (path, whole) => isUsed(path) || ('signing' in whole && isSigned(path, 'worker')));
}
