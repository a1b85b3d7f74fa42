// A small shop with a flaw, for `custos demo` and `custos doctor`. It is copied into a container, so it imports only Node.
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';

/** If whatever started it is killed, it does not stay behind for long. */
const LIFE_MS = 120_000;
const PR_SET_PTRACER = 0x59616d61;

const [port, koffiPath] = process.argv.slice(2);
const payments: Buffer[] = [];

// Where Yama restricts ptrace, as on Ubuntu, a worker that is not root may read only a process that consents.
if (koffiPath)
  createRequire(import.meta.url)(koffiPath)
    .load(null)
    .func('int prctl(int, long, long, long, long)')(PR_SET_PTRACER, -1, 0, 0, 0);

createServer(async (request, response) => {
  const url = new URL(request.url ?? '/', 'http://shop');
  if (url.pathname === '/orders/pay') payments.push(await buffer(request));
  // The flaw: a customer can make the shop connect to any local port.
  if (url.pathname === '/orders/import') {
    await new Promise((resolve) =>
      connect(Number(url.searchParams.get('port')), '127.0.0.1')
        .once('connect', resolve)
        .on('error', resolve),
    );
  }
  response.end(`${payments.length} orders\n`);
}).listen(Number(port), '127.0.0.1');

setTimeout(() => process.exit(), LIFE_MS);
