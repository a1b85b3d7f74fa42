import { type ChildProcess, execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { findProgram } from '../../core/programs.js';
import type { Stage } from '../../rehearsal/stage.js';
import { type Callers, ORDERS, REFUNDS } from './callers.js';
import { onCores, startProgram } from './servers.js';

const CONNECTIONS = 64;
/** wrk's connections are all accepted before the first request, so that its p99 is of requests and not of the start. */
const LEAD_MS = 50;

export interface Outcome {
  readonly requests: number;
  readonly failed: number;
  readonly seconds: number;
  /** In milliseconds. */
  readonly p99: number;
}

/** Keeps 64 connections busy for some whole seconds. It throws unless every request was served. */
export type Load = (url: string, seconds: number) => Promise<Outcome>;

function allServed(outcome: Outcome): Outcome {
  if (outcome.failed === 0 && outcome.requests > 0) return outcome;
  throw new Error(`${outcome.failed} requests failed, and ${outcome.requests} were answered`);
}

/** The child's next message. */
export function replyOf<Reply>(child: ChildProcess): Promise<Reply> {
  return new Promise((resolve, reject) => {
    const ended = (): void => reject(new Error(`${child.spawnargs.join(' ')} has ended`));
    if (!child.connected) ended();
    child.once('exit', ended).once('message', (reply) => {
      child.off('exit', ended);
      resolve(reply as Reply);
    });
  });
}

export function autocannonLoad(stage: Stage, { tokensFile }: Callers): Load {
  const command = [process.execPath, fileURLToPath(new URL('./cannon.js', import.meta.url)), tokensFile];
  const child = startProgram(stage, 'load', command, ['ignore', 'inherit', 'inherit', 'ipc']);
  return async (url, seconds) => {
    child.send([url, CONNECTIONS, seconds]);
    return allServed(await replyOf(child));
  };
}

/** The same mix as `pathFor`, drawn anew for each request. */
const SCRIPT = `
local tokens, host = {}
function init(args)
  math.randomseed(tonumber(args[2]))
  for line in io.lines(args[1]) do tokens[#tokens + 1] = line end
  host = wrk.headers.Host
end
local begun = 0
function delay()
  begun = begun + 1
  return begun <= ${CONNECTIONS} and ${LEAD_MS} or 0
end
function request()
  local draw = math.random()
  local tail = draw < ${REFUNDS} and '/refund' or draw < 0.5 and '/items' or ''
  return 'GET /orders/' .. math.random(${ORDERS}) .. tail .. ' HTTP/1.1\\r\\nHost: ' .. host
    .. '\\r\\nAuthorization: Bearer ' .. tokens[math.random(#tokens)] .. '\\r\\n\\r\\n'
end
function done(summary, latency)
  local e = summary.errors
  print(string.format('{"requests":%d,"failed":%d,"seconds":%f,"p99":%f}', summary.requests,
    e.connect + e.read + e.write + e.status + e.timeout, summary.duration / 1e6 - ${LEAD_MS / 1000}, latency:percentile(99) / 1000))
end`;

/** Undefined where wrk is not installed. */
export function wrkLoad(stage: Stage, { tokensFile }: Callers): Load | undefined {
  const wrk = findProgram('wrk');
  if (!wrk) return undefined;
  const script = join(stage.folder, 'load.lua');
  writeFileSync(script, SCRIPT);
  let seed = 0;
  return async (url, seconds) => {
    const options = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '10s', '-s', script];
    const command = [wrk, ...options, url, '--', tokensFile, String(++seed)];
    const { stdout } = await promisify(execFile)(...onCores('load', command));
    return allServed(JSON.parse(stdout.slice(stdout.lastIndexOf('{'))));
  };
}
