import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { CustosError } from '../../core/errors.js';
import { findProgram } from '../../core/programs.js';
import type { Target } from '../../recorder/entries/worker.js';
import { hasOwnNetwork } from '../collectors/descriptors.js';
import { describeNetwork } from '../host/networks.js';
import { bootId, isRunning, liveThread, readProc } from '../host/processes.js';
import type { Containment } from './action.js';

export const NFT_TIMEOUT_MS = 5000;
const TABLE = 'custos_isolate';

const failed = (message: string): CustosError => new CustosError('CONTAINMENT_FAILED', message);
const chain = (name: string, hook: string): string =>
  `chain ${name} { type filter hook ${hook} priority -450; policy drop; }`;
/** Declaring a table first lets it be deleted whether or not it was there. */
const without = (family: string): string => `table ${family} ${TABLE} {}\ndelete table ${family} ${TABLE}\n`;
const table = (family: string, chains: string[]): string =>
  `${without(family)}table ${family} ${TABLE} {\n${chains.join('\n')}\n}\n`;

/** Runs nft in a target's network. The namespace is held open, so that it cannot become another's meanwhile. */
async function inNetworkOf<T>(
  { boot, main }: Pick<Target, 'boot' | 'main'>,
  work: (nft: (script: string) => Promise<string>, tid: number) => Promise<T>,
): Promise<T> {
  const [nsenter, program] = [findProgram('nsenter'), findProgram('nft')];
  if (!nsenter || !program)
    throw failed("isolation needs nft and nsenter on the worker's PATH: install nftables and util-linux");
  const tid = liveThread(main.pid);
  if (boot !== bootId() || !isRunning(main)) throw failed('the workload has ended');
  if (!hasOwnNetwork(tid))
    throw failed("the workload shares the host's network, which is never cut off: use pause or kill");
  const namespace = openSync(`/proc/${tid}/ns/net`, 'r');
  const nft = async (script: string): Promise<string> => {
    const child = spawn(nsenter, ['--net=/proc/self/fd/3', program, script], {
      stdio: ['ignore', 'pipe', 'pipe', namespace],
      timeout: NFT_TIMEOUT_MS,
      killSignal: 'SIGKILL',
    });
    const [output, errors, [code]] = await Promise.all([
      text(child.stdout as NodeJS.ReadableStream),
      text(child.stderr as NodeJS.ReadableStream),
      once(child, 'close'),
    ]);
    if (code !== 0) throw failed(`nft failed: ${errors.trim().split('\n')[0] || 'it did not end in time'}`);
    return output;
  };
  try {
    if (!isRunning(main)) throw failed('the workload has ended');
    return await work(nft, tid);
  } finally {
    closeSync(namespace);
  }
}

/** A workload may name its devices, so only plain names reach nft. */
function devicesOf(tid: number): { plain: string[]; all: boolean } {
  const names = [...(readProc(tid, 'net/dev') ?? '').matchAll(/^\s*(\S+):/gm)].map(([, name]) => name as string);
  const plain = names.filter((name) => /^[\w.-]+$/.test(name));
  return { plain, all: plain.length === names.length };
}

/** Drops every packet, and sends no reset, so that its sockets stay as they are. */
export const isolate: Containment = {
  perform({ incident }) {
    const target = incident.target as Target;
    return inNetworkOf(target, async (nft, tid) => {
      const { plain, all } = devicesOf(tid);
      await nft(
        table(
          'inet',
          ['prerouting', 'output'].map((hook) => chain(`all_${hook}`, hook)),
        ),
      );
      // A packet socket goes round the IP layer, and containers may open one by default.
      const chains = plain.flatMap((device, index) =>
        ['ingress', 'egress'].map((hook) => chain(`${hook}_${index}`, `${hook} device "${device}"`)),
      );
      const whole = await nft(table('netdev', chains)).then(
        () => all,
        () => false,
      );
      if (!(await nft('list tables')).includes(`inet ${TABLE}`)) throw failed('its rules did not stay in place');
      return {
        note: whole ? undefined : 'IP only: a packet socket can still send, as this kernel or nft has no egress hook',
        network: describeNetwork(target.main),
      };
    });
  },
};

/** Takes the rules away. Tells whether there were any. Where some are `expected`, a missing nft is a failure. */
export async function reconnect(target: Pick<Target, 'boot' | 'main'>, expected: boolean): Promise<boolean> {
  if (!(expected || findProgram('nft')) || !hasOwnNetwork(liveThread(target.main.pid))) return false;
  return inNetworkOf(target, async (nft) => {
    const listed = await nft('list tables');
    const families = ['netdev', 'inet'].filter((family) => listed.includes(`${family} ${TABLE}`));
    if (families.length > 0) await nft(families.map(without).join(''));
    return families.length > 0;
  });
}
