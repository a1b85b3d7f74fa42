import t from 'tap';
import { Lanes, OWN_ROOM, SHARED_ROOM } from '../../../worker/signals/lanes.js';

const place = (detector, severity, repeat = false) => ({ detector, severity, repeat });

/** Adds until there is no room, and tells how many went in. */
function fill(lanes, where, bytes) {
  let count = 0;
  for (; lanes.hasRoom(where, bytes); count++) lanes.add(where, where.detector, bytes);
  return count;
}

t.test('a flood leaves room for every other source and severity, and for their repeats, within a bound', async (t) => {
  for (const [bytes, shared, own] of [
    [1, SHARED_ROOM.count, OWN_ROOM.count],
    [2 ** 20, SHARED_ROOM.bytes / 2 ** 20, OWN_ROOM.bytes / 2 ** 20],
  ]) {
    const lanes = new Lanes();
    const places = [
      place('suricata', 'info'),
      place('falco', 'info'),
      place('suricata', 'critical'),
      place('suricata', 'info', true),
      place('suricata', 'critical', true),
    ];
    t.same(
      places.map((each) => fill(lanes, each, bytes)),
      [shared, own, shared, shared, own],
    );
    while (lanes.next('info', false));
    t.equal(fill(lanes, places[1], bytes), shared, 'what has been taken out makes room');
  }
});

t.test('sources take turns, and a repeat waits only behind repeats of its severity', async (t) => {
  const lanes = new Lanes();
  fill(lanes, place('suricata', 'info', true), 1);
  fill(lanes, place('suricata', 'high'), 1);
  lanes.add(place('falco', 'high'), 'falco', 1);
  lanes.add(place('suricata', 'critical', true), 'again', 1);
  t.same(
    [lanes.next('critical', true), lanes.next('critical', true), ...[1, 2, 3].map(() => lanes.next('high', false))],
    ['again', undefined, 'suricata', 'falco', 'suricata'],
  );
});
