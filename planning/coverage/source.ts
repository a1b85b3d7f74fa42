import { existsSync, statSync } from 'node:fs';
import { CustosError } from '../../core/errors.js';
import { listWriters, logFolder, mergeByTime, readRecords } from '../../recorder/read.js';
import { listSegments } from '../../recorder/verify/segments.js';
import { readCsv } from './csv.js';
import { findLayout, MAX_HEADER_LINE } from './csv-layout.js';
import { readJsonLines } from './json-lines.js';
import { fieldAt, type Mapping, type Row } from './mapping.js';
import { MAX_ROW_LENGTH, peek, streamText, unreadable } from './text-stream.js';

/** Gives each row of a data folder, a log, or a CSV or JSON Lines file to `take`, and then notes for the user. */
export async function readSource(
  path: string,
  mapping: Mapping | undefined,
  take: (row: Row) => void,
  onDamage: (error: CustosError) => void,
): Promise<string[]> {
  if (path !== '-' && existsSync(path) && statSync(path).isDirectory()) {
    const logs = logsIn(path).map((folder) => readRecords(folder, 0, onDamage));
    for await (const record of mergeByTime(logs)) take((field) => fieldAt(record, field));
    return [];
  }
  const [chunks, text] = await peek(streamText(path), (some) => isEnough(some.join('')));
  const head = chunks.join('');
  if (head.trim() === '') throw unreadable(path, undefined, 'this is empty. Name a file that holds events.');
  if (/^\s*\[\s*[{\]]/.test(head))
    throw unreadable(path, 1, `this is one JSON array. Write one object a line, as "jq -c '.[]'" does.`);
  // A brace is not enough: a CSV row may begin with a Windows GUID, and a quoted cell has its quotes doubled.
  if (!/^[ \t]*\{\s*"[^"]/m.test(head)) return readCsv(path, text, findLayout(path, head, mapping), take);
  await readJsonLines(path, text, take);
  return [];
}

function isEnough(head: string): boolean {
  return head.length > MAX_ROW_LENGTH || head.trimStart().split('\n', MAX_HEADER_LINE + 1).length > MAX_HEADER_LINE;
}

function logsIn(folder: string): string[] {
  if (listSegments(folder).length > 0) return [folder];
  const logs = listWriters(folder).map((writer) => logFolder(folder, writer));
  if (logs.length > 0) return logs;
  throw new CustosError('USAGE', `${folder} holds no Custos log. Name a data folder, one log's folder, or a file.`);
}
