/** What `check` and `doctor` learn by asking an outside service. */
export interface Probed {
  readonly status: 'ok' | 'warn' | 'fail';
  readonly detail: string;
  readonly cure?: string;
}
