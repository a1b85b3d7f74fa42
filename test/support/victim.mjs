// A workload for system tests. It takes orders on a Unix socket, which reaches into any network namespace.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { connect, createServer as listen } from 'node:net';
import { buffer } from 'node:stream/consumers';

const [folder] = process.argv.slice(2);
const kept = [];

const ORDERS = {
  pid: () => process.pid,
  /** The secret is only ever in memory. It is sent once over a TCP connection to itself, which stays open. */
  async secret(body) {
    kept.push(body);
    await new Promise((resolve) => {
      listen((peer) => peer.pipe(peer)).listen(0, '127.0.0.1', function () {
        kept.link = connect(this.address().port, '127.0.0.1').once('data', resolve);
        kept.link.write('before-the-trigger');
      });
    });
    return kept.link.remotePort;
  },
  echo: () =>
    new Promise((resolve) => kept.link.once('data', (data) => resolve(String(data))).write('still connected')),
  /** Echoes on a port of all its addresses. */
  serve: (body) =>
    new Promise((resolve) => listen((peer) => peer.on('error', () => {}).pipe(peer)).listen(Number(body), resolve)),
  /** Connects to "HOST PORT", and gives its own port. */
  dial(body) {
    const [host, port] = String(body).split(' ');
    kept.line = connect(Number(port), host)
      .on('error', () => {})
      .on('data', (data) => {
        kept.heard = String(data);
      });
    return new Promise((resolve) => kept.line.once('connect', () => resolve(kept.line.localPort)));
  },
  say: (body) => void kept.line.write(body),
  heard: () => kept.heard,
  recall: () => String(kept[0]),
  grow: (body) => kept.push(Buffer.alloc(Number(body) * 2 ** 20, 7)),
  /** Runs a script inside the workload, with `fs`, `kept` and `spawn` at hand. */
  run: (body) => new Function('fs', 'kept', 'spawn', String(body))(fs, kept, spawn),
  /** Writes the time to a file, again and again. */
  tick() {
    const file = fs.openSync(`${folder}/tick`, 'w');
    const write = () => {
      fs.writeSync(file, String(performance.timeOrigin + performance.now()).padEnd(24), 0);
      setImmediate(write);
    };
    write();
  },
  exit: (body) => void setImmediate(() => process.exit(Number(body))),
};

fs.rmSync(`${folder}/orders.sock`, { force: true });
process.on('SIGTERM', () => process.exit(0));
createServer(async (request, response) => {
  const order = ORDERS[request.url.slice(1)];
  response.end(JSON.stringify((await order(await buffer(request))) ?? null));
}).listen(`${folder}/orders.sock`);
console.log('the victim is up');
