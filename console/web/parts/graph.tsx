import type { VNode } from 'preact';
import { counted, printable } from '../../../core/words.js';
import type { Edge, Graph, Node } from '../../cases/timeline/graph.js';
import { timelineOf } from '../address.js';
import { shorten } from '../format.js';

/** Principals are in the middle, so that nearly every edge joins two columns that are side by side. */
const COLUMNS = [['workload', 'device', 'address'], ['principal'], ['session'], ['token']];
const MAX_IN_COLUMN = 12;
const [WIDTH, HEIGHT, STEP_X, STEP_Y, MARGIN] = [170, 42, 260, 54, 6];

type Placed = Node & { readonly x: number; readonly y: number };

function place({ nodes }: Graph): Placed[] {
  const columns = COLUMNS.map((kinds) =>
    nodes
      .filter(({ kind }) => kinds.includes(kind))
      .sort((a, b) => b.records - a.records)
      .slice(0, MAX_IN_COLUMN)
      .sort((a, b) => kinds.indexOf(a.kind) - kinds.indexOf(b.kind) || nodes.indexOf(a) - nodes.indexOf(b)),
  ).filter((column) => column.length > 0);
  const rows = Math.max(0, ...columns.map(({ length }) => length));
  return columns.flatMap((column, across) =>
    column.map((node, down) => ({
      ...node,
      x: MARGIN + across * STEP_X,
      y: MARGIN + (down + (rows - column.length) / 2) * STEP_Y,
    })),
  );
}

function curve(a: Placed, b: Placed): string {
  const [left, right] = a.x <= b.x ? [a, b] : [b, a];
  const [x1, y1, y2] = [left.x + WIDTH, left.y + HEIGHT / 2, right.y + HEIGHT / 2];
  if (left.x === right.x) return `M${x1} ${y1}C${x1 + 40} ${y1} ${x1 + 40} ${y2} ${x1} ${y2}`;
  const middle = (x1 + right.x) / 2;
  return `M${x1} ${y1}C${middle} ${y1} ${middle} ${y2} ${right.x} ${y2}`;
}

function wordsFor({ basis, strength, records, record }: Edge, from: Node, to: Node): string {
  const relation = basis === 'actor' ? 'acts for' : `appears with the ${to.kind}`;
  return printable(
    `${from.value} ${relation} ${to.value} (${strength}): ${counted(records, 'record')}, first ${record}`,
  );
}

/** Who and what a page of the timeline names. Each box leads to its own timeline. */
export function IdentityGraph({ graph }: { graph: Graph }): VNode {
  const placed = new Map(place(graph).map((node) => [node.id, node]));
  const nodes = [...placed.values()];
  const width = Math.max(0, ...nodes.map(({ x }) => x)) + WIDTH + 40;
  const height = Math.max(0, ...nodes.map(({ y }) => y)) + HEIGHT + MARGIN;
  return (
    <div class="graph">
      <div class="scroll">
        <svg width={width} height={height} aria-label="Identities, sessions, devices and workloads">
          {graph.edges.map((edge) => {
            const [from, to] = [placed.get(edge.from), placed.get(edge.to)];
            if (!from || !to) return null;
            return (
              <path
                key={`${edge.from} ${edge.to} ${edge.basis}`}
                class={`${edge.strength} ${edge.basis}`}
                d={curve(from, to)}
              >
                <title>{wordsFor(edge, from, to)}</title>
              </path>
            );
          })}
          {nodes.map((node) => (
            <a key={node.id} href={timelineOf(node)} class={node.kind}>
              <title>{printable(`${node.kind} ${node.value}${node.iss ? ` of ${node.iss}` : ''}`)}</title>
              <rect x={node.x} y={node.y} width={WIDTH} height={HEIGHT} rx="6" />
              <text class="kind" x={node.x + 10} y={node.y + 16}>
                {node.kind} · {counted(node.records, 'record')}
              </text>
              <text x={node.x + 10} y={node.y + 33}>
                {shorten(printable(node.value), 20)}
              </text>
            </a>
          ))}
        </svg>
      </div>
      <p class="quiet">
        A solid line is on record, and a thick one means “acts for”. A dashed line is inferred, or only a shared
        address.
        {(graph.truncated || nodes.length < graph.nodes.length) && ' Only the busiest are drawn: narrow the filters.'}
      </p>
    </div>
  );
}
