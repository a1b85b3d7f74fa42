// autocannon in a process of its own, on the load's cores. It stays up between loads, and so stays warm.
import { readFileSync } from 'node:fs';
import autocannon from 'autocannon';
import { ORDERS, pathFor } from './callers.js';
import type { Outcome } from './load.js';

/** autocannon builds each connection's requests before it starts, and then goes round them. */
const REQUESTS_PER_CONNECTION = 250;

const tokens = readFileSync(process.argv[2] as string, 'utf8')
  .trim()
  .split('\n');
const below = (limit: number): number => Math.floor(Math.random() * limit);
const request = (): autocannon.Request => ({
  path: pathFor(below(ORDERS), Math.random()),
  headers: { authorization: `Bearer ${tokens[below(tokens.length)]}` },
});

process.on('disconnect', () => process.exit());
process.on('message', ([url, connections, seconds]: [string, number, number]) => {
  const latencies: number[] = [];
  const begun = new Set<autocannon.Client>();
  let [first, last] = [0, 0];
  const setupClient = (client: autocannon.Client): void =>
    client.setRequests(Array.from({ length: REQUESTS_PER_CONNECTION }, request));
  const options = { url, connections, duration: seconds, sampleInt: 100, setupClient };
  const running = autocannon(options, (error, result) => {
    if (error) throw error;
    // Its own histogram has whole milliseconds, and its own duration includes the building of the requests.
    const timed = Float64Array.from(latencies).sort();
    const outcome: Outcome = {
      requests: latencies.length + begun.size,
      failed: result.non2xx + result.errors,
      seconds: (last - first) / 1000,
      p99: timed[Math.floor(timed.length * 0.99)] ?? Number.NaN,
    };
    process.send?.(outcome);
  });
  running.on('response', (client, _status, _bytes, ms) => {
    last = performance.now();
    first ||= last;
    // A connection's first request also waits for all the others to be set up.
    if (begun.has(client)) latencies.push(ms);
    else begun.add(client);
  });
});
