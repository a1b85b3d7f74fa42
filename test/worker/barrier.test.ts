import t from 'tap';
import { RELEASE_RULES } from '../../core/config/worker.js';
import { open, step } from '../../worker/barrier/barrier.js';

function run(rule, kill, events, capture = true) {
  let [barrier, effects] = open(rule, kill, capture);
  const all = [...effects];
  for (const event of events) {
    [barrier, effects] = step(barrier, event);
    all.push(...effects);
  }
  return all
    .filter((effect) => effect.do !== 'arm')
    .map((effect) => (effect.do === 'release' ? `${effect.kill ? 'kill' : 'thaw'}:${effect.why}` : effect.do));
}

t.test('each release rule', async (t) => {
  const all = ['frozen', 'collected', 'committed'];
  t.same(run('capture-complete', true, all), ['freeze', 'collect', 'kill:capture-complete']);
  t.same(run('durable-commit', true, all), ['freeze', 'collect', 'commit', 'kill:durable-commit']);
  t.same(run('containment-priority', true, all), ['kill:containment-priority']);
  t.same(run('kill-first', true, all), ['freeze', 'strike', 'collect', 'kill:capture-complete']);
  t.same(run('kill-first', false, all), ['freeze', 'collect', 'thaw:capture-complete']);
  t.same(run('capture-complete', true, all, false), ['kill:no-capture']);
});

t.test('a later kill takes the rule that it finds', async (t) => {
  const events = ['frozen', 'escalated', 'collected'];
  t.same(run('capture-complete', false, events), ['freeze', 'collect', 'kill:capture-complete']);
  t.same(run('containment-priority', false, events), ['freeze', 'collect', 'kill:containment-priority']);
  t.same(run('kill-first', false, events), ['freeze', 'collect', 'strike', 'kill:capture-complete']);
});

t.test(
  'in every order of up to five events there is one release, last, and it kills exactly when asked in time',
  async (t) => {
    const events = ['frozen', 'hold-failed', 'collected', 'committed', 'commit-failed', 'escalated', 'expired'];
    const orders = (length) =>
      length === 0 ? [[]] : orders(length - 1).flatMap((order) => events.map((event) => [...order, event]));
    const wrong = [];
    for (const order of orders(5)) {
      for (const [rule, kill] of RELEASE_RULES.flatMap((each) => [
        [each, true],
        [each, false],
      ])) {
        const effects = run(rule, kill, [...order, 'expired']);
        const released = (count) => run(rule, kill, order.slice(0, count)).some((effect) => effect.includes(':'));
        const asked = kill || (order.includes('escalated') && !released(order.indexOf('escalated')));
        const once =
          new Set(effects).size === effects.length && effects.filter((effect) => effect.includes(':')).length === 1;
        if (!once || !effects.at(-1).startsWith(asked ? 'kill:' : 'thaw:') || (effects.includes('strike') && !asked))
          wrong.push([rule, kill, order]);
      }
    }
    t.same(wrong.slice(0, 3), []);
  },
);
