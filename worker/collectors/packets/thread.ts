// A thread of its own, since it joins the workload's network namespace and then waits in poll().
import { closeSync, openSync } from 'node:fs';
import { type MessagePort, parentPort, receiveMessageOnPort, workerData } from 'node:worker_threads';
import { errno, libc } from '../../../core/libc.js';
import type { Snapshot, ThreadSettings } from './recorder.js';
import { PacketRing } from './ring.js';

const setns = libc<[fd: number, kind: number]>('int setns(int, int)');
const socket = libc<[family: number, type: number, protocol: number]>('int socket(int, int, int)');
const close = libc<[fd: number]>('int close(int)');
const setOption = libc<[number, number, number, Buffer, number]>('int setsockopt(int, int, int, void *, int)');
const getOption = libc<[number, number, number, Buffer, Buffer]>('int getsockopt(int, int, int, void *, void *)');
const poll = libc<[fds: Buffer, count: number, ms: number]>('int poll(void *, unsigned long, int)');
const receive = libc<[number, Buffer, number, number, Buffer, Buffer]>(
  'int recvfrom(int, void *, size_t, int, void *, void *)',
);
const ioctl = libc<[fd: number, request: number, into: Buffer]>('int ioctl(int, unsigned long, void *)');

const NETWORK_NAMESPACE = 0x40000000;
const PACKET = {
  family: 17,
  cookedCloseOnExec: 2 | 0x80000,
  everyProtocol: 0x0300,
  level: 263,
  statistics: 6,
  outgoing: 4,
};
const SOCKET = { level: 1, forceReceiveBuffer: 33, lastTime: 0x8906 };
const TRUE_LENGTH_NOW = 0x20 | 0x40;
const LOOPBACK = 772;
const COOKED_HEAD_BYTES = 16;
const KERNEL_BUFFER_BYTES = 4 * 1024 * 1024;
const POLL_MS = 20;
const PACKETS_PER_TURN = 8192;

const { tid, capacity } = workerData as ThreadSettings;
const port = parentPort as MessagePort;
const int = (...values: number[]): Buffer => Buffer.from(Int32Array.from(values).buffer);

function check(result: number, what: string): number {
  if (result < 0)
    throw new Error(`${what} failed with errno ${errno()}; the worker needs CAP_SYS_ADMIN and CAP_NET_RAW`);
  return result;
}

const namespace = openSync(`/proc/${tid}/ns/net`, 'r');
const entered = setns(namespace, NETWORK_NAMESPACE);
check(entered, "entering the workload's network");
closeSync(namespace);
const fd = check(socket(PACKET.family, PACKET.cookedCloseOnExec, PACKET.everyProtocol), 'opening a packet socket');
setOption(fd, SOCKET.level, SOCKET.forceReceiveBuffer, int(KERNEL_BUFFER_BYTES), 4);

const ring = new PacketRing(capacity);
const packet = Buffer.alloc(ring.snapLength);
const payload = packet.subarray(COOKED_HEAD_BYTES);
const [from, fromLength, time] = [Buffer.alloc(32), int(0), Buffer.alloc(16)];
// Asking once turns the kernel's timestamps on.
ioctl(fd, SOCKET.lastTime, time);

function takePackets(): void {
  for (let count = 0; count < PACKETS_PER_TURN; count++) {
    fromLength.writeInt32LE(from.length);
    const length = receive(fd, payload, payload.length, TRUE_LENGTH_NOW, from, fromLength);
    if (length < 0) return;
    const [hardware, direction] = [from.readUInt16LE(8), from.readUInt8(10)];
    // Loopback shows each packet leaving and then arriving.
    if (hardware === LOOPBACK && direction === PACKET.outgoing) continue;
    packet.writeUInt16BE(direction, 0);
    packet.writeUInt16BE(hardware, 2);
    packet.writeUInt16BE(from.readUInt8(11), 4);
    from.copy(packet, 6, 12, 20);
    from.copy(packet, 14, 2, 4);
    ioctl(fd, SOCKET.lastTime, time);
    const micros = Number(time.readBigInt64LE(0)) * 1e6 + Number(time.readBigInt64LE(8));
    ring.push(micros, packet.subarray(0, COOKED_HEAD_BYTES + length), COOKED_HEAD_BYTES + length);
  }
}

let dropped = 0;
port.postMessage('ready');
for (let asked: unknown; asked !== 'close'; ) {
  poll(int(fd, 1), 1, POLL_MS);
  asked = receiveMessageOnPort(port)?.message;
  takePackets();
  if (asked !== 'snapshot') continue;
  const statistics = int(0, 0);
  getOption(fd, PACKET.level, PACKET.statistics, statistics, int(statistics.length));
  dropped += statistics.readUInt32LE(4);
  port.postMessage({ pcap: ring.toPcap(), dropped } satisfies Snapshot);
}
close(fd);
