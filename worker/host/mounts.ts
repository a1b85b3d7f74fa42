import { readProc } from './processes.js';

export interface Mount {
  /** The folder of its file system that it shows. */
  readonly root: string;
  readonly point: string;
  readonly readOnly: boolean;
  readonly type: string;
  readonly options: readonly string[];
}

const decode = (text = ''): string =>
  text.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));

/** The mounts that a process sees, earliest first. */
export function mountsOf(pid: number): Mount[] {
  const lines = (readProc(pid, 'mountinfo') ?? '').split('\n').filter(Boolean);
  return lines.map((line) => {
    const fields = line.split(' ');
    const [type = '', , options = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    const readOnly = fields[5]?.split(',').includes('ro') ?? false;
    return {
      root: decode(fields[3]),
      point: decode(fields[4]),
      readOnly,
      type,
      options: options.split(',').map(decode),
    };
  });
}
