// Joins the compiled command into a few files in dist/bin, since Node takes about a millisecond to load each module.
// The modules stay in dist as well, for the package's exports and for all that is found by its path.
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative, resolve, sep } from 'node:path';
import { build } from 'rolldown';

const OUT = resolve('dist/bin');

/** Packages of many small modules. All others, among them all that open a connection, are loaded as npm installed them. */
const JOINED = ['age-encryption', 'commander', 'lru-cache', 'yaml', 'zod'];

const packageFolder = (id) => /^.*[\\/]node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(id)?.[0];

function external(name, importer, resolved) {
  if (resolved || !importer || packageFolder(importer) || /^[.\0]/.test(name)) return false;
  return !JOINED.includes(name.split('/')[0]);
}

/** Each module keeps its own URL, so that it finds what lies beside it. The command's children run the bundle too. */
const ownUrls = {
  name: 'own-urls',
  transform: {
    filter: { code: 'import.meta' },
    handler(code, id) {
      if (packageFolder(id) || /import\.meta(?!\.url)/.test(code))
        this.error(`${id}: only import.meta.url, in this package's own modules, can be kept in the bundle.`);
      const path = JSON.stringify(relative(OUT, id).replaceAll(sep, '/'));
      return code
        .replaceAll('import.meta.url', `new URL(${path}, import.meta.url).href`)
        .replaceAll('../cli/main.js', '../bin/custos.js');
    },
  },
};

function notice(folder) {
  const { name, version } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file));
  if (files.length === 0) throw new Error(`${folder} has no licence file, so it cannot be bundled.`);
  return `# ${name} ${version}\n\n${files.map((file) => readFileSync(join(folder, file), 'utf8').trim()).join('\n\n')}\n`;
}

/** File by file, so that a command that starts during a build of the same source finds all that it needs. */
function replaceFiles(files) {
  mkdirSync(OUT, { recursive: true });
  for (const [name, text] of files) {
    writeFileSync(join(OUT, `${name}.new`), text, { mode: name === 'custos.js' ? 0o755 : 0o644 });
    renameSync(join(OUT, `${name}.new`), join(OUT, name));
  }
  for (const name of readdirSync(OUT)) if (!files.has(name)) rmSync(join(OUT, name));
}

export async function bundleCommand() {
  const { output } = await build({
    input: { custos: 'dist/cli/main.js' },
    platform: 'node',
    external,
    plugins: [ownUrls],
    write: false,
    output: { format: 'esm' },
  });
  const folders = new Set(output.flatMap(({ moduleIds = [] }) => moduleIds.map(packageFolder)).filter(Boolean));
  const files = new Map(output.map(({ fileName, code }) => [fileName, code]));
  replaceFiles(files.set('LICENSES.md', [...folders].map(notice).sort().join('\n')));
}
