import type { VNode } from 'preact';
import { useEffect, useErrorBoundary, useRef } from 'preact/hooks';
import { address } from './address.js';
import { type Person, session } from './api.js';
import { Incident } from './pages/incident.js';
import { Incidents } from './pages/incidents.js';
import { Overview } from './pages/overview.js';
import { RecordPage } from './pages/record.js';
import { Requests } from './pages/requests.js';
import { SignIn } from './pages/sign-in.js';
import { Timeline } from './pages/timeline.js';
import { Finder } from './parts/finder.js';
import { Failure, Tabs } from './parts/layout.js';
import { Text } from './parts/text.js';
import { signOut } from './session.js';
import { switchTheme } from './theme.js';

const SECTIONS = { Overview: '', Incidents: 'incidents', Timeline: 'timeline', Requests: 'requests' };

function Routed({ url }: { url: URL }): VNode {
  const [, section, id] = url.pathname.split('/').map(decodeURIComponent);
  const query = Object.fromEntries(url.searchParams);
  if (section === 'incidents') return id ? <Incident id={id} query={query} /> : <Incidents query={query} />;
  if (section === 'records' && id) return <RecordPage id={id} />;
  if (section === 'timeline') return <Timeline query={query} />;
  return section === 'requests' ? <Requests /> : <Overview query={query} />;
}

/** A record of a shape that no page expects must not blank the whole console. */
function Guarded({ url }: { url: URL }): VNode {
  const [error, retry] = useErrorBoundary();
  if (!error) return <Routed url={url} />;
  return (
    <Failure
      error={new Error(`This page cannot be drawn (${error}). The "custos" command may show it.`)}
      retry={retry}
    />
  );
}

function Frame({ person }: { person: Person }): VNode {
  const url = address.use();
  const main = useRef<HTMLElement>(null);
  const shown = useRef(url.pathname);
  useEffect(() => {
    if (shown.current === url.pathname) return;
    shown.current = url.pathname;
    scrollTo(0, 0);
    main.current?.focus({ preventScroll: true });
  }, [url.pathname]);
  const section = url.pathname.split('/')[1];
  return (
    <>
      <button type="button" class="skip" onClick={() => main.current?.focus()}>
        Skip to the content
      </button>
      <header class="bar">
        <a class="brand" href="/">
          Custos
        </a>
        <Tabs
          label="Sections"
          of={Object.entries(SECTIONS).map(([name, path]) => [name, `/${path}`, path === section])}
        />
        <Finder />
        <span class="who">
          <Text of={person.sub} />
          <small>
            <Text of={person.roles.join(', ') || 'no role'} />
          </small>
        </span>
        <button type="button" class="plain" onClick={switchTheme}>
          Theme
        </button>
        <button type="button" class="plain" onClick={signOut}>
          Sign out
        </button>
      </header>
      <main ref={main} tabIndex={-1}>
        <Guarded key={url.pathname} url={url} />
      </main>
    </>
  );
}

export function App(): VNode {
  const { person, token, problem } = session.use();
  return person ? <Frame key={token} person={person} /> : <SignIn problem={problem} />;
}
