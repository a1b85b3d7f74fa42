// The shop of docker-compose.yml. Its network is internal, so its flaw reaches nothing outside the stack.
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer, type IncomingMessage } from 'node:http';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';

const payments: Buffer[] = [];

async function serve(request: IncomingMessage): Promise<void> {
  const url = new URL(request.url ?? '/', 'http://shop');
  if (url.pathname === '/orders/pay') payments.push(await buffer(request));
  // The flaw: a customer can make the shop leave a file, and connect back to them.
  if (url.pathname === '/orders/import') {
    await writeFile('/tmp/imported', url.search);
    const socket = connect(Number(url.searchParams.get('port')), String(request.headers['x-forwarded-for']));
    await once(
      socket.on('error', () => {}),
      'connect',
    );
  }
}

createServer((request, response) => {
  serve(request).then(
    () => response.end(`${payments.length} orders\n`),
    () => response.writeHead(400).end(),
  );
}).listen(3000);
