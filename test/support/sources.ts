import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './needs.js';

export const readText = (path) => readFileSync(join(ROOT, path), 'utf8');

/** The text of every source file, by its path from the root. */
export function sources() {
  const paths = JSON.parse(readText('tsconfig.json')).include.flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true })
      .filter((name) => /\.tsx?$/.test(name))
      .map((name) => `${folder}/${name}`),
  );
  return new Map(paths.map((path) => [path, readText(path)]));
}
