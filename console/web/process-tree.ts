const MAX_DRAWN_DEPTH = 16;

interface Related {
  readonly pid: number;
  readonly parent?: number | undefined;
}

/** Puts each process under its parent, with the lines that show it. Every one appears once, whatever its parent claims. */
export function asTree<Row extends Related>(rows: readonly Row[]): (Row & { branch: string })[] {
  const children = new Map<number | undefined, Row[]>(rows.map(({ pid }) => [pid, []]));
  for (const row of rows) children.get(row.parent)?.push(row);
  const tree = new Map<Row, string>();
  const waiting = [...rows.filter(({ parent }) => !children.has(parent)), ...rows]
    .map((row) => ({ row, branch: '', stem: '' }))
    .reverse();
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    const { row, branch, stem } = next;
    if (tree.has(row)) continue;
    tree.set(row, branch.slice(-3 * MAX_DRAWN_DEPTH));
    const below = (children.get(row.pid) ?? []).filter((child) => !tree.has(child)).reverse();
    for (const [index, child] of below.entries())
      waiting.push({
        row: child,
        branch: stem + (index === 0 ? '└─ ' : '├─ '),
        stem: stem + (index === 0 ? '   ' : '│  '),
      });
  }
  return [...tree].map(([row, branch]) => ({ ...row, branch }));
}
