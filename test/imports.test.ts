import { posix } from 'node:path';
import t from 'tap';
import { sources } from './support/sources.js';

/** A folder may import only from the layers after its own. */
const LAYERS = [
  ['bench'],
  ['cli'],
  ['rehearsal'],
  ['gateway', 'worker', 'console', 'planning'],
  ['engines', 'queue', 'vault'],
  ['recorder'],
  ['core'],
];

const layerOf = (path) => LAYERS.findIndex((folders) => folders.includes(path.split('/')[0]));
const imports = [...sources()].flatMap(([from, text]) =>
  [...text.matchAll(/(import type [^;]*?)?(?:from |import\()'([^']+)'/g)].map(([, typeOnly, name]) => ({
    from,
    typeOnly,
    to: name.startsWith('.') ? posix.join(from, '..', name).replace(/\.js$/, '.ts') : undefined,
    name,
  })),
);

t.test('imports point one way, and the processes never import each other', async (t) => {
  const crossing = imports.filter(({ from, to }) => to && from.split('/')[0] !== to.split('/')[0]);
  t.ok(crossing.length > 100);
  t.same(
    crossing.filter(({ from, to }) => layerOf(from) < 0 || layerOf(to) <= layerOf(from)),
    [],
  );
});

t.test('the verifier imports nothing from the writer', async (t) => {
  t.same(
    imports.filter(
      ({ from, to }) => from.startsWith('recorder/verify/') && to && !/^(recorder\/verify|core)\//.test(to),
    ),
    [],
  );
});

t.test('the guard loads no package at its start', async (t) => {
  const loaded = new Set(['worker/guard/main.ts']);
  for (const file of loaded)
    for (const { from, to, name, typeOnly } of imports) if (from === file && !typeOnly) loaded.add(to ?? name);
  t.ok(loaded.has('worker/guard/tracer.ts'));
  t.same(
    [...loaded].filter((name) => !name.endsWith('.ts') && !name.startsWith('node:')),
    [],
  );
});
