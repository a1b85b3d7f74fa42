import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  copyFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  realpathSync,
  symlinkSync,
} from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { findProgram } from '../../core/programs.js';
import { custos, runProgram } from '../support/custos.js';
import { needs, ROOT } from '../support/needs.js';
import { scratch } from '../support/scratch.js';
import { siteOf } from '../support/site.js';
import { processVictim, runcVictim } from '../support/workloads.js';

function tellsTheStory(t, { code, lines, stderr }, runtime, method) {
  const steps = Object.fromEntries(lines().map((line) => [line.step, line]));
  t.same([code, stderr], [0, '']);
  t.has(steps, {
    start: { runtime },
    without: { secret: false, connection: false },
    capture: { method, contained: true },
    with: { secret: true, connection: true, status: 'complete' },
    verify: { verified: true },
    tamper: { caught: true },
  });
}

t.test('the demo uses runc and CRIU where they work, and leaves nothing', needs('root', 'runc', 'criu'), async (t) => {
  const TMPDIR = scratch(t);
  tellsTheStory(t, await custos(['demo', '--json'], { env: { PATH: process.env.PATH, TMPDIR } }), 'runc', 'criu');
  t.same(readdirSync(TMPDIR), []);
});

t.test('off Linux it shows the gateway, the log and the targeted tier', async (t) => {
  // A stand-in: each process is told that it is on macOS, once the native library has loaded.
  const pretend = `require(${JSON.stringify(join(ROOT, 'node_modules/koffi'))}); Object.defineProperty(process, 'platform', { value: 'darwin' });`;
  const preload = join(scratch(t, { 'pretend.cjs': pretend }), 'pretend.cjs');
  const { code, stdout } = await runProgram(process.execPath, [
    '--require',
    preload,
    join(ROOT, 'dist/cli/main.js'),
    'demo',
  ]);
  t.match([code, stdout], [0, /claims of "mallory".*needs Linux.*logs verify.*It is caught/s]);
});

const SOURCES = {
  'npm pack': (folder) =>
    join(
      folder,
      execFileSync('npm', ['pack', '--silent', '--ignore-scripts', '--pack-destination', folder], {
        cwd: ROOT,
        encoding: 'utf8',
      })
        .trim()
        .split('\n')
        .at(-1),
    ),
  'a git URL'(folder) {
    const git = (cwd, ...args) =>
      execFileSync('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args], {
        cwd,
        encoding: 'utf8',
      });
    for (const name of git(ROOT, 'ls-files', '-co', '--exclude-standard').trim().split('\n')) {
      if (existsSync(join(ROOT, name))) cpSync(join(ROOT, name), join(folder, name));
    }
    for (const args of [
      ['init', '-q'],
      ['add', '.'],
      ['commit', '-qm', 'copy'],
    ])
      git(folder, ...args);
    return `git+file://${folder}`;
  },
};

for (const [name, source] of Object.entries(SOURCES)) {
  t.test(
    `installed from ${name}, the demo runs without root on Node 20 and 24`,
    needs('root', 'node24', 'git'),
    async (t) => {
      const project = scratch(t, {
        'package.json': { type: 'module' },
        'use.js': "import custos from 'custos/fastify'; console.log(typeof custos);",
      });
      const env = Object.fromEntries(
        Object.entries(process.env).filter(
          ([key]) => !/^(npm_(?!config_(registry|cache|userconfig|globalconfig))|_TAPJS|TAP)/.test(key),
        ),
      );
      const flags = [
        '--no-audit',
        '--no-fund',
        '--prefer-offline',
        ...(name === 'npm pack' ? ['--ignore-scripts'] : []),
      ];
      t.match(await runProgram('npm', ['install', ...flags, source(scratch(t))], { cwd: project, env }), { code: 0 });
      t.match((await runProgram(process.execPath, ['use.js'], { cwd: project })).stdout, 'function');
      t.ok(
        ['custos.schema.json', 'dist/gateway/entrances/fastify-plugin.d.ts'].every((file) =>
          existsSync(join(project, 'node_modules/custos', file)),
        ),
      );
      for (const [index, node] of [process.execPath, findProgram('node24')].entries()) {
        const bin = join(project, `bin${index}`);
        mkdirSync(bin);
        copyFileSync(realpathSync(node), join(bin, 'node'));
        chmodSync(join(bin, 'node'), 0o755);
        symlinkSync(findProgram('env'), join(bin, 'env'));
        tellsTheStory(
          t,
          await runProgram('node_modules/.bin/custos', ['demo', '--json'], {
            cwd: project,
            uid: 65534,
            gid: 65534,
            env: { PATH: bin },
          }),
          'process',
          'core',
        );
      }
    },
  );
}

t.test(
  'doctor rehearses each capture, and checks each workload without touching it',
  needs('root', 'runc', 'criu'),
  async (t) => {
    const [container, plain] = [await runcVictim(t), await processVictim(t)];
    const workloads = {
      shop: { ...container.workload, packets: '1MiB', memory: 'criu' },
      plain: plain.workload,
      gone: { ...container.workload, container: 'gone' },
    };
    const site = await siteOf(t, {}, { workloads });
    const findings = async (env) => {
      const { code, lines } = await custos(['doctor', '--json', '-c', site.file], { env });
      return { code, ...Object.fromEntries(lines().map(({ check, status }) => [check, status])), lines: lines() };
    };
    t.has(await findings(process.env), {
      code: 1,
      freeze: 'ok',
      memory: 'ok',
      'exit trap': 'ok',
      criu: 'ok',
      disk: 'ok',
      'workload shop': 'ok',
      'workload plain': 'warn',
      'workload gone': 'fail',
    });
    const bare = scratch(t);
    symlinkSync(findProgram('env'), join(bare, 'env'));
    t.match((await findings({ PATH: bare })).lines.at(-1), {
      check: 'criu',
      status: 'fail',
      cure: /Install runc and CRIU/,
    });
    t.same([container.isAlive(), plain.isAlive(), existsSync(site.dataDir)], [true, true, false]);
  },
);
