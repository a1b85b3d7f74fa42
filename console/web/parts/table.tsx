import type { ComponentChildren, VNode } from 'preact';

/** `wide` takes the room that is left, and wraps. */
export type Column<Row> = readonly [heading: string, cell: (row: Row) => ComponentChildren, fit?: 'wide' | 'number'];

export function Table<Row>({ rows, columns }: { rows: readonly Row[]; columns: readonly Column<Row>[] }): VNode {
  return (
    <div class="scroll">
      <table>
        <thead>
          <tr>
            {columns.map(([heading, , fit]) => (
              <th key={heading} scope="col" class={fit}>
                {heading}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row, index) => (
            <tr key={index}>
              {columns.map(([heading, cell, fit]) => (
                <td key={heading} class={fit}>
                  {cell(row)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}
