import type { Detector } from '../../core/config/signals.js';
import { readFalco } from './falco.js';
import { readGeneric } from './generic.js';
import type { Adapter } from './signal.js';
import { readSuricata } from './suricata.js';
import { readTetragon } from './tetragon.js';

export const ADAPTERS: Record<Detector, Adapter> = {
  falco: readFalco,
  suricata: readSuricata,
  tetragon: readTetragon,
  generic: readGeneric,
};
