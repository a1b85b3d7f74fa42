// The token lives in this tab's session storage. There is no cookie, so no other site can act for whoever is signed in.
import { address, go } from './address.js';
import { call, type Person, Refused, session } from './api.js';
import { finishOidc } from './oidc.js';

const KEY = 'custos.token';
const OTHER_TABS_MS = 150;

type Word = { readonly wanted: true } | { readonly have: string } | { readonly ended: string };

/** A shared address opens in a new tab, which asks the others for their token. */
const tabs = new BroadcastChannel('custos');
const tell = (word: Word): void => tabs.postMessage(word);
let onOffer: ((token: string) => void) | undefined;

tabs.onmessage = ({ data }: MessageEvent<Word>) => {
  const { token } = session.get();
  if ('have' in data) onOffer?.(data.have);
  else if ('wanted' in data && token) tell({ have: token });
  else if ('ended' in data && data.ended === token) forget();
};

function fromOtherTabs(): Promise<string | undefined> {
  return new Promise((resolve) => {
    onOffer = resolve;
    setTimeout(resolve, OTHER_TABS_MS);
    tell({ wanted: true });
  });
}

function forget(): void {
  sessionStorage.removeItem(KEY);
  session.set({});
}

export async function signIn(token: string): Promise<void> {
  if (!/^[\x21-\x7e]+$/.test(token)) throw new Error('That is not a token. Paste it whole, and nothing else.');
  const person = await call<Person>('/v1/me', { token });
  sessionStorage.setItem(KEY, token);
  session.set({ token, person });
}

export function signOut(): void {
  tell({ ended: session.get().token ?? '' });
  forget();
}

/** A link's token is in its fragment, which no server sees. It leaves the address at once. */
function fromLink(): string | undefined {
  const token = new URLSearchParams(location.hash.slice(1)).get('token');
  if (token) go(location.pathname + location.search, 'replaceState');
  return token ?? undefined;
}

export async function resumeSession(): Promise<void> {
  try {
    const token =
      fromLink() ?? (await finishOidc(address.get())) ?? sessionStorage.getItem(KEY) ?? (await fromOtherTabs());
    if (token) await signIn(token);
  } catch (error) {
    if (error instanceof Refused && error.status === 401) sessionStorage.removeItem(KEY);
    session.set({ problem: (error as Error).message });
  }
}

addEventListener('hashchange', () => location.hash.startsWith('#token=') && void resumeSession());
