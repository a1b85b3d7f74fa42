import { chromium } from 'playwright-core';
import { findProgram } from '../../core/programs.js';

/** Chromium, able to reach loopback only. Each `open` is another person's browser. */
export async function browserOf(t) {
  const browser = await chromium.launch({
    executablePath: findProgram('chromium'),
    args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  });
  t.teardown(() => browser.close());
  const [faults, origins] = [[], new Set()];
  return {
    /** Exceptions, dialogs and breaches of the content security policy. */
    faults,
    origins,
    async open(url, options = {}) {
      const context = await browser.newContext(options);
      context.setDefaultTimeout(30_000);
      context.on('weberror', (error) => faults.push(error.error().message));
      context.on('dialog', (dialog) => faults.push(dialog.message()));
      context.on('console', (line) => /Content Security|Trusted/.test(line.text()) && faults.push(line.text()));
      context.on('request', (request) => origins.add(new URL(request.url()).origin));
      const page = await context.newPage();
      await page.goto(url);
      return page;
    },
  };
}

export const button = (page, name) => page.getByRole('button', { name, exact: true });
export const link = (page, name) => page.getByRole('link', { name, exact: true });
export const card = (page, name) => page.getByRole('region', { name, exact: true });

/** Waits until a part of the page holds a text, and gives all that it holds. */
export function showing(part, text) {
  return part.filter({ hasText: text }).first().innerText();
}

export async function downloaded(page, name, folder) {
  const [download] = await Promise.all([page.waitForEvent('download'), button(page, name).click()]);
  await download.saveAs(`${folder}/${download.suggestedFilename()}`);
  return download.suggestedFilename();
}
