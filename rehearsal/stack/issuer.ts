// The token issuer of docker-compose.yml. It believes whoever asks, so it is only for trying Custos.
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { importJWK, SignJWT } from 'jose';

const USAGE = 'Ask with POST /token?sub=NAME&role=ROLE. Add &aud=custos-console for the console.\n';
const key = await importJWK(JSON.parse(readFileSync('/keys/issuer.key', 'utf8')), 'ES256');

createServer(async (request, response) => {
  const [path, query] = (request.url ?? '').split('?');
  const asked = new URLSearchParams(query);
  const sub = asked.get('sub');
  if (path === '/readyz') return response.end();
  if (request.method !== 'POST' || path !== '/token' || !sub) return response.writeHead(400).end(USAGE);
  const token = await new SignJWT({ sub, roles: asked.getAll('role'), sid: randomUUID() })
    .setProtectedHeader({ alg: 'ES256' })
    .setIssuer('http://issuer:8060')
    .setAudience(asked.get('aud') ?? 'shop')
    .setExpirationTime('8h')
    .sign(key);
  return response.end(token);
}).listen(8060);
