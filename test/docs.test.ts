import { existsSync, readdirSync } from 'node:fs';
import { join, posix } from 'node:path';
import t from 'tap';
import { parse } from 'yaml';
import { createProgram } from '../cli/program.js';
import { loadConfig } from '../core/config/load.js';
import { EXIT_STATUS } from '../core/errors.js';
import { engineOf } from './support/engines.js';
import { ROOT } from './support/needs.js';
import { scratch } from './support/scratch.js';
import { readText, sources } from './support/sources.js';

const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const absentFrom = (pages, words) => {
  const quoted = [
    ...pages
      .map(readText)
      .join()
      .replace(/```.*?```/gs, '')
      .matchAll(/`([^`]+)`/g),
  ]
    .map(([, text]) => text)
    .join(' ');
  return [...new Set(words)].filter(
    (word) => !new RegExp(`(?<![\\w-])${word.replace(/[.$]/g, '\\$&')}(?![\\w-])`).test(quoted),
  );
};
const found = (pattern, folder) =>
  [...sources()]
    .filter(([path]) => path.startsWith(folder))
    .flatMap(([, text]) => [...text.matchAll(pattern)].map((match) => match[1]));

t.test('every command and option is in the manual', async (t) => {
  const program = createProgram();
  const all = (command) => [command, ...command.commands.flatMap(all)];
  const words = all(program).flatMap((command) => [command.name(), ...command.options.map(({ long }) => long)]);
  t.same(absentFrom(['docs/commands.md'], words), []);
});

t.test('every configuration key of the shipped schema is in the manual', async (t) => {
  const keysOf = (node) =>
    typeof node === 'object' && node
      ? [...Object.keys(node.properties ?? {}), ...Object.values(node).flatMap(keysOf)]
      : [];
  const schema = JSON.parse(readText('custos.schema.json'));
  t.ok(['trustedProxies', 'pidFile', 'denials', 'minFree'].every((key) => keysOf(schema).includes(key)));
  t.same([schema.additionalProperties, schema.required], [false, undefined]);
  t.same(absentFrom(['docs/configuration.md', 'docs/capture.md'], keysOf(schema)), []);
});

t.test('every error code, record type and metric is in the manual', async (t) => {
  for (const [code, status] of Object.entries(EXIT_STATUS))
    t.match(readText('docs/errors.md'), `| \`${code}\` | ${status} |`);
  const [types, metrics] = [
    found(/readonly type: '([\w.]+)'/g, 'recorder/entries'),
    found(/(?:counter|gauge)\(\s*'(\w+)'/g, ''),
  ];
  t.ok(types.length > 15 && metrics.length > 10);
  t.same(absentFrom(['docs/log.md'], types), []);
  t.same(
    [...metrics, ...found(/name: 'custos_(\w+)'/g, '')].filter(
      (name) => !readText('docs/gateway.md').includes(`custos_${name}`),
    ),
    [],
  );
});

t.test("the manual's examples load", async (t) => {
  const blocks = (language) =>
    PAGES.flatMap((page) =>
      [...readText(page).matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'))].map((match) => match[1]),
    );
  const ours = blocks('yaml')
    .map((block) => parse(block))
    .filter((given) => given?.routes || given?.gateway || given?.capture || given?.worker || given?.signals);
  t.ok(ours.length >= 14);
  for (const { capture, ...given } of ours) {
    const config = {
      gateway: {},
      policy: { path: 'p' },
      routes: [{ path: '/*', workload: 'shop', capture }],
      ...(given.signals && { worker: {} }),
      ...((given.signals || given.worker) && { workloads: { shop: { runtime: 'docker', container: 'shop' } } }),
      ...given,
    };
    t.doesNotThrow(() =>
      loadConfig(join(scratch(t, { 'c.json': config }), 'c.json'), { BILLING_TOKEN: 'x'.repeat(16), FALCO_TOKEN: 'x' }),
    );
  }
  for (const policy of blocks('cedar')) await t.resolves(engineOf(t, { path: 'p' }, { p: policy }));
});

t.test('every link leads somewhere', async (t) => {
  const anchorsOf = (page) =>
    [...readText(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [...readText(page).matchAll(/\]\(([^)#]*)#?([^)]*)\)/g)].flatMap(([link, path, anchor]) => {
      if (/^https:/.test(path)) return [];
      const target = path ? posix.join(page, '..', path) : page;
      return path.startsWith('https://') ||
        (existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor)))
        ? []
        : [`${page} ${link}`];
    }),
  );
  t.same(broken, []);
});
