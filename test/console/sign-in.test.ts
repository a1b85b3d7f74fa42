import { text } from 'node:stream/consumers';
import { pino } from 'pino';
import t from 'tap';
import { EXCHANGES } from '../../console/access/sign-in.js';
import { consoleOf } from '../support/console.js';
import { startUpstream } from '../support/http.js';
import { signingKey } from '../support/issuer.js';
import { failure } from '../support/scratch.js';

const SECRET = 'cl:ent+s3cret';
const CODE = {
  code: 'the-code',
  verifier: 'the-verifier',
  nonce: 'the-nonce',
  redirectUri: 'https://console.example/',
};

/** A console, and a stand-in issuer whose answers the test sets. */
async function signingIn(t, signIn = { clientSecretFile: 'client.secret' }) {
  const provider = { asked: [], discovery: {}, answer: {} };
  const { url } = await startUpstream(t, async (request, response) => {
    const form = Object.fromEntries(new URLSearchParams(await text(request)));
    if (request.url === '/token') provider.asked.push({ form, authorization: request.headers.authorization });
    const endpoints = { issuer: url, authorization_endpoint: `${url}/auth`, token_endpoint: `${url}/token` };
    response.end(JSON.stringify(request.url === '/token' ? provider.answer : { ...endpoints, ...provider.discovery }));
  });
  const [key, messages] = [signingKey('k1', url), []];
  const section = {
    listen: 0,
    issuers: [{ issuer: url, audience: ['console', 'cli'], jwks: 'jwks.json' }],
    signIn: { clientId: 'console', ...signIn },
  };
  const site = await consoleOf(t, {
    console: section,
    files: { 'jwks.json': { keys: [key.jwk] }, 'client.secret': `${SECRET}\r\n` },
    logger: pino({ level: 'trace' }, { write: (line) => messages.push(line) }),
  });
  return {
    ...{ site, provider, section, url, messages },
    token: async (claims = {}, signer = key) => ({
      id_token: await signer.sign({ aud: 'console', nonce: CODE.nonce, roles: ['investigator'], ...claims }),
    }),
    exchange(answer) {
      provider.answer = answer;
      return site.call(undefined, '/v1/sign-in', CODE);
    },
  };
}

t.test('a code becomes a token, once that is checked and on record', async (t) => {
  const { site, provider, url, messages, token, exchange } = await signingIn(t);
  t.same((await site.call(undefined, '/v1/sign-in')).json(), {
    localTokens: false,
    oidc: { url: `${url}/auth`, clientId: 'console', scope: 'openid profile' },
  });
  for (const [answer, message] of [
    [{ error: 'invalid_grant' }, /gave invalid_grant/],
    [{ error: `no client has ${SECRET}` }, /gave no ID token/],
    [null, /gave no ID token/],
    [await token({ nonce: 'another' }), /not from this sign-in/],
    [await token({ nonce: undefined }), /not from this sign-in/],
    [await token({ aud: 'cli' }), /not from this sign-in/],
    [await token({ exp: 1 }), /is refused/],
    [await token({ act: { sub: 'bo' } }), /delegated/],
    [await token({}, signingKey('k1', url)), /is refused/],
    [{ id_token: 'x' }, /is refused/],
  ]) {
    const reply = await exchange(answer);
    t.match([reply.status, reply.json()], [401, { rule: 'bad-credentials', message }]);
  }
  t.same([await site.log.records('signed.in'), (await site.log.records('access.refused')).length], [[], 10]);

  const given = (await exchange(await token())).json().token;
  t.has(await site.log.records('signed.in'), [{ by: { iss: url, sub: 'ana' }, roles: ['investigator'] }]);
  t.equal((await site.call(given, '/v1/incidents')).status, 200);
  const basic = btoa('console:cl%3Aent%2Bs3cret');
  t.same(provider.asked.at(-1), {
    form: {
      grant_type: 'authorization_code',
      code: CODE.code,
      code_verifier: CODE.verifier,
      redirect_uri: CODE.redirectUri,
    },
    authorization: `Basic ${basic}`,
  });
  const written = [...site.log.lines(), ...messages].join();
  t.same(
    ['s3cret', basic, given, CODE.code, CODE.verifier].filter((secret) => written.includes(secret)),
    [],
  );
});

t.test('a public client names itself, and strangers cannot flood the issuer', async (t) => {
  const { provider, token, exchange } = await signingIn(t, {});
  t.equal((await exchange(await token())).status, 200);
  t.has(provider.asked, [{ form: { client_id: 'console' }, authorization: undefined }]);
  const replies = await Promise.all(Array.from({ length: 3 * EXCHANGES.burst }, () => exchange({})));
  const passed = replies.filter(({ status }) => status !== 429).length;
  t.same([passed < replies.length, provider.asked.length], [true, passed + 1]);
});

t.test('a wrong issuer or configuration is refused, with its cure', async (t) => {
  const { site, provider, section } = await signingIn(t);
  for (const [discovery, message] of [
    [{ issuer: 'https://other.example' }, /does not name it/],
    [{ authorization_endpoint: 'javascript:alert(1)' }, /does not name it/],
    [{ authorization_endpoint: 'http://idp.example/auth' }, /not https/],
  ]) {
    provider.discovery = discovery;
    await site.start();
    t.match((await site.call(undefined, '/v1/sign-in')).json(), { rule: 'issuer-unavailable', message });
  }
  for (const [change, message] of [
    [{ issuer: 'https://other.example' }, /signIn.issuer.*one of console.issuers/],
    [{ clientId: 'other' }, /signIn.clientId.*audience/],
    [{ scope: 'profile' }, /signIn.scope.*openid/],
    [{ clientSecretFile: 'absent' }, /absent/],
  ])
    t.match(await failure(() => site.start({ console: { ...section, signIn: { ...section.signIn, ...change } } })), {
      message,
    });
  await site.start({ console: { listen: 0 } });
  t.same((await site.call(undefined, '/v1/sign-in')).json(), { localTokens: true });
  t.equal((await site.call(undefined, '/v1/sign-in', CODE)).status, 404);
});
