// Loads TypeScript for the tests, in place of tap's own loader, which costs each test file seconds more.
import { existsSync } from 'node:fs';
import { register } from 'node:module';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { isMainThread } from 'node:worker_threads';

const isTypeScript = (url) => /\.ts($|\?)/.test(url ?? '');

export function resolve(specifier, context, next) {
  const source = specifier.replace(/\.js(?=$|\?)/, '.ts');
  const isSource = /^(\.|file:)/.test(source) && isTypeScript(source) && existsSync(new URL(source, context.parentURL));
  return next(isSource ? source : specifier, context);
}

export async function load(url, context, next) {
  if (!url.startsWith('file:') || !isTypeScript(url)) return next(url, context);
  const [{ transformSync }, { source }] = [
    await import('rolldown/utils'),
    await next(url, { ...context, format: 'module' }),
  ];
  const options = { tsconfig: false, sourcemap: true, typescript: { onlyRemoveTypeImports: true } };
  const { code, map, errors } = transformSync(fileURLToPath(url), String(source), options);
  if (errors.length > 0) throw new SyntaxError(`${url}: ${errors[0].message}`);
  const inline = Buffer.from(JSON.stringify({ ...map, sourcesContent: undefined })).toString('base64');
  return { format: 'module', source: `${code}\n//# sourceMappingURL=data:application/json;base64,${inline}` };
}

if (isMainThread) {
  register(import.meta.url);
  // As SHORT_LIVED in custos.ts. The engines' own tests keep the optimizing compiler that users have.
  if (!/[\\/]test[\\/]engines[\\/]/.test(process.argv[1] ?? '')) setFlagsFromString('--liftoff-only');
}
