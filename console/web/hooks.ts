import { useEffect, useState } from 'preact/hooks';
import { call, Refused } from './api.js';

export const REFRESH_MS = 5000;

export interface Loading<T> {
  readonly data?: T | undefined;
  readonly error?: Error | undefined;
  reload(): void;
}

/**
 * Reads a route, and again after as long as `again` says, while the tab is in view.
 * What was read stays on show while the console cannot be reached.
 */
export function useLoad<T>(path: string, again: (data: T) => number | undefined = () => undefined): Loading<T> {
  const [state, setState] = useState<{ path?: string; data?: T | undefined; error?: Error }>({});
  const [round, setRound] = useState({});
  const reload = (): void => setRound({});
  useEffect(() => {
    const abort = new AbortController();
    const { signal } = abort;
    const later = (ms: number | undefined): void => {
      if (ms === undefined) return;
      const whenSeen = (): void =>
        document.hidden ? document.addEventListener('visibilitychange', reload, { signal }) : reload();
      const timer = setTimeout(whenSeen, ms);
      signal.addEventListener('abort', () => clearTimeout(timer));
    };
    call<T>(path, { signal }).then(
      (data) => {
        if (signal.aborted) return;
        setState({ path, data });
        later(again(data));
      },
      (error: Error) => {
        if (signal.aborted) return;
        // A refusal is recorded, so it is never asked for again unbidden.
        const passing = error instanceof Refused && (error.status === 0 || error.status === 503);
        setState((last) => ({ path, error, data: passing && last.path === path ? last.data : undefined }));
        if (passing) later(REFRESH_MS);
      },
    );
    return () => abort.abort();
  }, [path, round]);
  return state.path === path ? { ...state, reload } : { reload };
}

export interface Action {
  readonly busy: boolean;
  readonly error: Error | undefined;
  run(work: () => Promise<unknown>): void;
}

/** Something that a person asks for, one at a time. */
export function useAction(): Action {
  const [{ busy, error }, setState] = useState<{ busy: boolean; error?: Error }>({ busy: false });
  return {
    busy,
    error,
    run(work) {
      if (busy) return;
      setState({ busy: true });
      work().then(
        () => setState({ busy: false }),
        (failure: Error) => setState({ busy: false, error: failure }),
      );
    },
  };
}
