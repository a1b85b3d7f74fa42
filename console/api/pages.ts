import { readdirSync, readFileSync } from 'node:fs';
import { extname, join } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { unlessMissing } from '../../core/errors.js';
import { packageFile } from '../../core/version.js';

/** Nothing inline, nothing from elsewhere, and no way to turn a string into markup or code. */
export const PAGE_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

const PAGES = ['/', '/incidents', '/incidents/:id', '/timeline', '/records/:id', '/requests'];
const TYPES: Record<string, string> = { '.js': 'text/javascript', '.css': 'text/css', '.svg': 'image/svg+xml' };

/** Serves the web console's built files. They hold no data, and need no token. */
export function servePages(app: FastifyInstance): void {
  const folder = packageFile('dist/console/web');
  const page = unlessMissing(() => readFileSync(join(folder, 'index.html')));
  const headers = {
    'content-security-policy': PAGE_POLICY,
    'referrer-policy': 'no-referrer',
    'cross-origin-opener-policy': 'same-origin',
  };
  for (const path of PAGES) {
    app.get(path, (_, reply) =>
      page
        ? reply.type('text/html; charset=utf-8').headers(headers).send(page)
        : reply.code(503).send('The pages have not been built. Run "npm run build".\n'),
    );
  }
  for (const name of unlessMissing(() => readdirSync(join(folder, 'assets'))) ?? []) {
    const content = readFileSync(join(folder, 'assets', name));
    // Each name holds the hash of its content.
    app.get(`/assets/${name}`, (_, reply) =>
      reply
        .type(TYPES[extname(name)] ?? 'application/octet-stream')
        .header('cache-control', 'max-age=31536000, immutable')
        .send(content),
    );
  }
}
