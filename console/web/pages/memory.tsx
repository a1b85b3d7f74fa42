import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Match, Matches } from '../../evidence/search.js';
import { call, ofIncident } from '../api.js';
import { Field, Form } from '../parts/form.js';
import { Empty, Notes } from '../parts/layout.js';
import { type Column, Table } from '../parts/table.js';
import { Text } from '../parts/text.js';

type Found = Match & { readonly artifact: string };

const COLUMNS: Column<Found>[] = [
  ['Artifact', ({ artifact }) => <Text of={artifact} code />],
  ['Where', ({ address, offset }) => <Text of={address ?? `byte ${offset}`} code />],
  ['As', ({ encoding }) => encoding],
  [
    'Context',
    ({ before, text, after }) => (
      <span class="context" dir="ltr">
        <Text of={before} code />
        <mark>
          <Text of={text} code />
        </mark>
        <Text of={after} code />
      </span>
    ),
    'wide',
  ],
];

/** The text may be a secret, so unlike all else it stays out of the address. */
export function MemorySearch({ incident, images }: { incident: string; images: readonly string[] }): VNode {
  const [result, setResult] = useState<{ rows: Found[]; notes: string[] }>();
  if (images.length === 0) return <Empty title="No memory in this capture">Only a full capture has it.</Empty>;
  const search = async (text: string | undefined): Promise<void> => {
    setResult(undefined);
    const [rows, notes]: [Found[], string[]] = [[], []];
    for (const artifact of images) {
      const path = ofIncident(incident, `/artifacts/${encodeURIComponent(artifact)}/search`);
      const { matches, more } = await call<Matches>(path, { body: { text } });
      rows.push(...matches.map((match) => ({ ...match, artifact })));
      if (more) notes.push(`${artifact} has more than these ${matches.length} matches. Give a longer text.`);
    }
    setResult({ rows, notes });
  };
  return (
    <>
      <Form button="Search" busy="Searching…" onSubmit={({ text }) => search(text)}>
        <Field
          label="Text to find in memory"
          name="text"
          hint="That you searched is recorded. The text is not."
          required
          wide
        />
      </Form>
      <div aria-live="polite">
        <Notes of={result?.notes ?? []} />
        {result?.rows.length === 0 && <Empty title="Not found">It is not there as UTF-8 or UTF-16. Case counts.</Empty>}
      </div>
      {result && result.rows.length > 0 && <Table rows={result.rows} columns={COLUMNS} />}
    </>
  );
}
