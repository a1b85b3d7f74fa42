import { CaseIndex } from '../../console/cases/case-index.js';
import { timeline } from '../../console/cases/timeline/timeline.js';
import { sha256 } from '../../core/ids.js';
import { custos } from './custos.js';
import { ISSUER } from './issuer.js';
import { logIn } from './logs.js';
import { scratch } from './scratch.js';

export const named = (sub, iss = ISSUER) => ({ iss, sub });

let traces = 0;

/** An allowed request to `shop`, by `sub` in a session and with a token of their own, or by nobody. */
export function decision(sub, more = {}) {
  return {
    type: 'decision',
    trace: String(++traces).padStart(32, 'a'),
    action: 'GET',
    resource: '/orders',
    host: 'shop.example',
    verdict: 'allow',
    policy: sha256('policy'),
    tier: 'routine',
    source: '198.51.100.1',
    workload: 'shop',
    ...(sub && { principal: named(sub), session: `session-${sub}`, token: sha256(sub) }),
    ...more,
  };
}

/** A data folder, with ways to add to its logs through the recorder and to question its index. */
export function casesOf(t, folder = scratch(t, { 'custos.yaml': {} })) {
  const { dataDir, keysDir } = logIn(folder);
  const open = () => {
    const index = new CaseIndex(dataDir);
    t.teardown(() => index.close());
    return index;
  };
  let shared;
  const index = async () => {
    shared ??= open();
    await shared.update();
    return shared;
  };
  return {
    folder,
    dataDir,
    keysDir,
    open,
    index,
    /** Gives the records' ids. */
    async write(writer, entries, options = {}) {
      const log = await logIn(folder, writer).open(options);
      const stamps = await Promise.all(entries.map((entry) => log.append(entry)));
      await log.close();
      return stamps.map(({ id }) => id);
    },
    timeline: async (start, query = {}) =>
      timeline(await index(), { start: start && { kind: start[0], value: start[1], iss: start[2] }, ...query }),
    custos: (...args) => custos(args, { cwd: folder }),
  };
}

export const idsIn = ({ entries }) => entries.map(({ id }) => id);
