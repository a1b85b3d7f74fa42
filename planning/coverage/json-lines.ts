import { fieldAt, type Row } from './mapping.js';
import { MAX_ROW_LENGTH, unreadable } from './text-stream.js';

export async function readJsonLines(
  file: string,
  text: AsyncIterable<string>,
  take: (row: Row) => void,
): Promise<void> {
  let [number, rest] = [0, ''];
  const refuseLong = (line: string): void => {
    if (line.length > MAX_ROW_LENGTH)
      throw unreadable(file, number + 1, `this line is over ${MAX_ROW_LENGTH} characters. Write one event a line.`);
  };
  const takeLine = (line: string): void => {
    refuseLong(line);
    number++;
    if (line.trim() === '') return;
    const event = parseObject(line);
    if (!event) throw unreadable(file, number, 'this is not a whole JSON object. Write one a line, as "jq -c ." does.');
    take((field) => fieldAt(event, field));
  };
  for await (const chunk of text) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() as string;
    for (const line of lines) takeLine(line);
    refuseLong(rest);
  }
  takeLine(rest);
}

function parseObject(line: string): object | undefined {
  try {
    return line.trimStart().startsWith('{') ? JSON.parse(line) : undefined;
  } catch {
    return undefined;
  }
}
