// All that a page shows follows from its address, so that any view can be shared.
import { createStore } from './store.js';

export type Query = Readonly<Record<string, string | number | undefined>>;

export const address = createStore(new URL(location.href));

export function withQuery(path: string, query: Query): string {
  const given = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return given.length > 0 ? `${path}?${new URLSearchParams(given)}` : path;
}

/** This page's address, with some of its query changed. */
export function hereWith(changes: Query): string {
  const { pathname, searchParams } = address.get();
  return withQuery(pathname, { ...Object.fromEntries(searchParams), ...changes });
}

export const incidentPage = (id: string): string => `/incidents/${encodeURIComponent(id)}`;
export const recordPage = (id: string): string => `/records/${encodeURIComponent(id)}`;

export function timelineOf({ kind, value, iss }: { kind: string; value: string; iss?: string | undefined }): string {
  return withQuery('/timeline', { [kind === 'record' || kind === 'incident' ? 'id' : kind]: value, issuer: iss });
}

export function go(to: string, how: 'pushState' | 'replaceState' = 'pushState'): void {
  history[how](null, '', to);
  address.set(new URL(location.href));
}

addEventListener('popstate', () => address.set(new URL(location.href)));

addEventListener('click', (event) => {
  const to = event.target instanceof Element ? event.target.closest('a')?.getAttribute('href') : undefined;
  if (!to?.startsWith('/') || event.button !== 0 || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey)
    return;
  event.preventDefault();
  go(to);
});
