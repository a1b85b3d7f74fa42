import { useLayoutEffect, useState } from 'preact/hooks';

/** A value outside any component. Those that `use` it are drawn again when it is `set`. */
export interface Store<T> {
  get(): T;
  set(value: T): void;
  use(): T;
}

export function createStore<T>(initial: T): Store<T> {
  let current = initial;
  const listeners = new Set<() => void>();
  function useStore(): T {
    const [, redraw] = useState({});
    useLayoutEffect(() => {
      const listener = (): void => redraw({});
      listeners.add(listener);
      return () => void listeners.delete(listener);
    }, []);
    return current;
  }
  return {
    get: () => current,
    set(value) {
      current = value;
      for (const listener of listeners) listener();
    },
    use: useStore,
  };
}
