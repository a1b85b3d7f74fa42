import { buffer } from 'node:stream/consumers';
import { extract, pack } from 'tar-stream';

/** A tar's files, by name. */
export async function untar(bytes) {
  const [archive, files] = [extract(), new Map()];
  archive.end(bytes);
  for await (const entry of archive) files.set(entry.header.name, await buffer(entry));
  return files;
}

/** A tar of `[name, content, more of its header]`. */
export function tarOf(files) {
  const archive = pack();
  for (const [name, content, header] of files) archive.entry({ name, ...header }, content);
  archive.finalize();
  return buffer(archive);
}
