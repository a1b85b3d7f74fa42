import { render } from 'preact';
import { App } from './app.js';
import { resumeSession } from './session.js';
import { applyTheme } from './theme.js';

applyTheme();
await resumeSession();
render(<App />, document.body);
