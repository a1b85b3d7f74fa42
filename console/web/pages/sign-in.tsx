import type { VNode } from 'preact';
import { useLoad } from '../hooks.js';
import { beginOidc, type Provider } from '../oidc.js';
import { Act, Field, Form } from '../parts/form.js';
import { Failure, Heading } from '../parts/layout.js';
import { signIn } from '../session.js';

export function SignIn({ problem }: { problem: string | undefined }): VNode {
  const { data, error, reload } = useLoad<{ localTokens: boolean; oidc?: Provider }>('/v1/sign-in');
  const oidc = data?.oidc;
  return (
    <main class="sign-in">
      <span class="brand">Custos</span>
      <div class="card">
        <Heading title="Sign in">What you open here is recorded under your name.</Heading>
        <Failure error={problem ? new Error(problem) : undefined} />
        {error?.message !== problem && <Failure error={error} retry={reload} />}
        {oidc && <Act primary label="Sign in with your organization" onClick={() => beginOidc(oidc)} />}
        <Form button="Sign in" onSubmit={({ token = '' }) => signIn(token.trim())}>
          <Field label={oidc ? 'Or with a token' : 'Token'} name="token" type="password" required wide />
        </Form>
        {data?.localTokens && (
          <p class="quiet">
            On the console's host, this prints one: <code>custos token NAME --role investigator</code>
          </p>
        )}
      </div>
    </main>
  );
}
