import type { ComponentChildren, VNode } from 'preact';
import { useId } from 'preact/hooks';
import { useAction } from '../hooks.js';
import { Failure } from './layout.js';

export type Values = Readonly<Record<string, string | undefined>>;

interface FormProps {
  readonly button: string;
  /** What the button says meanwhile. */
  readonly busy?: string;
  readonly onSubmit: (values: Values) => unknown;
  readonly children?: ComponentChildren;
}

/** Gives its fields by name, without the empty ones, and shows why a submission failed. */
export function Form({ button, busy = button, onSubmit, children }: FormProps): VNode {
  const action = useAction();
  return (
    <form
      onSubmit={(event) => {
        event.preventDefault();
        const values = [...new FormData(event.currentTarget)].filter(([, value]) => value !== '');
        action.run(async () => onSubmit(Object.fromEntries(values) as Values));
      }}
    >
      <div class="fields">
        {children}
        <button type="submit" class="primary" aria-busy={action.busy}>
          {action.busy ? busy : button}
        </button>
      </div>
      <Failure error={action.error} />
    </form>
  );
}

interface Named {
  readonly label: string;
  readonly name: string;
  readonly value?: string | undefined;
}

interface FieldProps extends Named {
  readonly type?: 'password' | 'datetime-local';
  readonly hint?: string;
  readonly required?: boolean;
  readonly wide?: boolean;
}

export function Field({ label, name, value, type, hint, required, wide }: FieldProps): VNode {
  const shared = { name, defaultValue: value, placeholder: hint, required, autocomplete: 'off', spellcheck: false };
  return (
    <label class={wide ? 'field wide' : 'field'}>
      {label}
      <input {...shared} type={type as 'password'} step={type === 'datetime-local' ? 1 : undefined} />
    </label>
  );
}

/** `options` has the words for each value. */
export function Choice({ label, name, value, options }: Named & { options: Readonly<Record<string, string>> }): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <select id={id} name={name}>
        {Object.entries(options).map(([each, words]) => (
          <option key={each} value={each} selected={each === value}>
            {words}
          </option>
        ))}
      </select>
    </div>
  );
}

/** A button that does something, and says beside itself why it could not. */
export function Act({
  label,
  primary,
  onClick,
}: {
  label: string;
  primary?: boolean;
  onClick: () => Promise<unknown>;
}): VNode {
  const { busy, error, run } = useAction();
  return (
    <>
      <button type="button" class={primary ? 'primary' : undefined} aria-busy={busy} onClick={() => run(onClick)}>
        {label}
      </button>
      <Failure error={error} />
    </>
  );
}
