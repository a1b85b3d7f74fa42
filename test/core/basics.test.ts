import fc from 'fast-check';
import t from 'tap';
import { sourceNetwork } from '../../core/addresses.js';
import { formatTime, millisBetween, now } from '../../core/clock.js';
import { clip } from '../../core/text.js';
import { pathPattern, wildcard } from '../../core/wildcard.js';
import { printable } from '../../core/words.js';

t.test('a wildcard matches what the regular expression would', async (t) => {
  const words = (letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 7 });
  const agrees = fc.property(
    words('ab/*'),
    words('ab/'),
    (pattern, text) => wildcard(pattern)(text) === new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(text),
  );
  t.doesNotThrow(() => fc.assert(agrees, { seed: 1, numRuns: 5000 }));
  t.same(['/a', '/a/', '/a/b', '/ab'].map(pathPattern('/a/*')), [true, true, true, false]);
});

t.test('times have microseconds, and round into the next second', async (t) => {
  t.same([1767607200000.007, 1767607200999.9998].map(formatTime), [
    '2026-01-05T10:00:00.000007Z',
    '2026-01-05T10:00:01.000000Z',
  ]);
  t.equal(millisBetween('2026-01-05T10:00:00.999990Z', '2026-01-05T10:00:01.001001Z'), 1.011);
});

t.test("a stranger's text is made safe for a record and a terminal", async (t) => {
  t.equal(clip('a😀bc', 3), 'a\ufffd…');
  t.equal(printable('\x1b[2Jé\u202e\x9b\n'), '\\u001b[2Jé\\u202e\\u009b\\u000a');
  t.equal(JSON.parse(printable(JSON.stringify('\u{e0041}\x7f'))), '\u{e0041}\x7f');
});

t.test('an IPv6 source is its /64', async (t) => {
  t.same(['2001:db8:0:1::7', '2001:0db8::1:a:b:c:d', '::1', '192.0.2.7'].map(sourceNetwork), [
    '2001:db8:0:1::/64',
    '2001:db8:0:1::/64',
    '0:0:0:0::/64',
    '192.0.2.7',
  ]);
});

t.test('a time is written as Date writes it, with three more digits', async (t) => {
  const property = fc.property(fc.integer({ min: 0, max: 4e12 }), fc.nat(3), (ms, quarters) => {
    const micros = String(quarters * 250).padStart(3, '0');
    return formatTime(ms + quarters / 4) === new Date(ms).toISOString().replace('Z', `${micros}Z`);
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 3339, numRuns: 2000 }));
});

t.test('the clock keeps its fraction through a pause of the process and a step of the system clock', async (t) => {
  let [elapsed, stepped, pauses] = [performance.now(), 0, 0];
  const origin = now() - performance.now();
  const truth = () => origin + elapsed + stepped;
  t.intercept(performance, 'now', { value: () => (elapsed += 0.001) }, false);
  t.intercept(
    Date,
    'now',
    {
      value() {
        if (pauses-- > 0) elapsed += 10.7;
        return Math.floor(truth());
      },
    },
    false,
  );
  for (const [what, change] of [
    ['a step', () => (stepped += 5000.6)],
    ['a pause', () => (pauses = 1)],
    ['a step back', () => (stepped -= 9000.3)],
    ['another pause', () => (pauses = 1)],
  ]) {
    change();
    t.ok(Math.abs(now() - truth()) < 0.01, what);
  }
});
