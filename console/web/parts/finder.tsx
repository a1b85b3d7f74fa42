import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { go, incidentPage, recordPage, timelineOf } from '../address.js';

const SHAPES = {
  token: /^[0-9a-f]{64}$/,
  trace: /^[0-9a-f]{32}$/,
  address: /^(\d{1,3}(\.\d{1,3}){3}|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*)$/,
};

/** Tells by its shape what was pasted. The timeline's own form takes the kinds that have none. */
function placeOf(value: string): string {
  if (/^\d{8}-\d{6}-[0-9a-f]{12}$/.test(value)) return incidentPage(value);
  if (/^(gateway|worker|console|import)[\w.-]*-\d+$/.test(value)) return recordPage(value);
  return timelineOf({ kind: Object.entries(SHAPES).find(([, shape]) => shape.test(value))?.[0] ?? 'principal', value });
}

export function Finder(): VNode {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      if (event.key !== '/' || event.ctrlKey || event.metaKey || event.target instanceof HTMLInputElement) return;
      event.preventDefault();
      input.current?.select();
    };
    addEventListener('keydown', onKey);
    return () => removeEventListener('keydown', onKey);
  }, []);
  return (
    <form
      class="finder"
      onSubmit={(event) => {
        event.preventDefault();
        const value = input.current?.value.trim();
        if (value) go(placeOf(value));
        event.currentTarget.reset();
      }}
    >
      <input
        ref={input}
        type="search"
        aria-label="Find"
        placeholder="Incident, record, principal, trace, address"
        aria-keyshortcuts="/"
      />
      <kbd>/</kbd>
    </form>
  );
}
