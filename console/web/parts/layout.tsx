import type { ComponentChildren, VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { printable } from '../../../core/words.js';
import type { Loading } from '../hooks.js';
import { Text } from './text.js';

interface Titled {
  readonly title: string;
  /** Shown beside the title. */
  readonly aside?: ComponentChildren;
  readonly children?: ComponentChildren;
}

export function Heading({ title, aside, children }: Titled): VNode {
  useEffect(() => {
    document.title = `${printable(title)} · Custos`;
  }, [title]);
  return (
    <header class="heading">
      <div>
        <h1>
          <Text of={title} />
        </h1>
        {children && <p class="under">{children}</p>}
      </div>
      {aside && <div class="row">{aside}</div>}
    </header>
  );
}

export function Card({ title, aside, children }: Titled): VNode {
  return (
    <section class="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {aside && <div class="row quiet">{aside}</div>}
      </header>
      {children}
    </section>
  );
}

export function Empty({ title, children }: Titled): VNode {
  return (
    <div class="empty">
      <strong>{title}</strong>
      <p>{children}</p>
    </div>
  );
}

export function Failure({ error, retry }: { error: Error | undefined; retry?: () => void }): VNode | null {
  if (!error) return null;
  return (
    <div class="notice bad" role="alert">
      <Text of={error.message} />
      {retry && (
        <button type="button" onClick={retry}>
          Try again
        </button>
      )}
    </div>
  );
}

export function Notes({ of }: { of: readonly string[] }): VNode {
  return (
    <>
      {[...new Set(of)].map((note) => (
        <p key={note} class="notice warn">
          <Text of={note} />
        </p>
      ))}
    </>
  );
}

export function Loaded<T>({ from, children }: { from: Loading<T>; children: (data: T) => ComponentChildren }): VNode {
  const { data, error, reload } = from;
  return (
    <>
      <Failure error={error} retry={reload} />
      {data !== undefined ? children(data) : !error && <output class="loading">Loading…</output>}
    </>
  );
}

/** Names with their values. Those without one are left out. */
export function Facts({ of }: { of: Readonly<Record<string, ComponentChildren>> }): VNode {
  return (
    <dl class="facts">
      {Object.entries(of)
        .filter(([, value]) => value || value === 0)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

/** A choice among views, each with an address of its own. */
export function Tabs({
  label,
  of,
}: {
  label: string;
  of: readonly [name: string, to: string, current: boolean][];
}): VNode {
  return (
    <nav class="tabs" aria-label={label}>
      {of.map(([name, to, current]) => (
        <a key={name} href={to} aria-current={current ? 'page' : undefined}>
          {name}
        </a>
      ))}
    </nav>
  );
}
