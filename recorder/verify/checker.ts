import { type BrokenLink, blameLink, blameRoot } from './blame.js';
import { type Chain, type Envelope, parseRecord } from './chain.js';
import type { Checkpoint } from './checkpoint.js';
import type { Fault } from './fault.js';
import type { Head } from './head.js';
import type { Tree } from './merkle.js';
import type { Line } from './segments.js';
import { covers, mergeSpans, type Span, type Summary, subtreesOf } from './summary.js';

export interface Anchors {
  /** The log's own checkpoint. */
  readonly own: Checkpoint;
  /** Checkpoints that were kept elsewhere. */
  readonly kept: readonly Checkpoint[];
  readonly head: Head | undefined;
}

const labelOf = ({ label }: Checkpoint): string => label ?? 'a kept checkpoint';
const at = (line: Line): Pick<Fault, 'file' | 'line'> => ({ file: line.file, line: line.number });

/** Takes a log's lines in order, and checks their form, their order, their chain and each checkpoint's root. */
export class Checker {
  /** Records that a restart found unsigned, and that later checkpoints cover all the same. */
  adopted = 0;
  /** The records that were passed over by their summaries. */
  gaps: Span[] = [];
  readonly #chain: Chain;
  readonly #anchors: Anchors;
  readonly #checkpoints: Checkpoint[];
  #last: { line: Line; before: Tree } | undefined;
  /** A broken link waits for one more line, which tells which of its two records to name. */
  #broken: (Omit<BrokenLink, 'nextLine'> & { lines: [Line, Line] }) | undefined;
  #vouchedFor = 0;
  /** What the latest signed `log.expired` record says has gone. */
  #expired: readonly Span[] = [];

  constructor(chain: Chain, anchors: Anchors) {
    this.#chain = chain;
    this.#anchors = anchors;
    this.#checkpoints = [anchors.own, ...anchors.kept];
  }

  take(line: Line): Fault | undefined {
    if (this.#broken) return this.brokenLink(line);
    const chain = this.#chain;
    const seq = chain.size;
    const record = line.torn ? 'it has no end' : parseRecord(line.bytes);
    if (typeof record === 'string') {
      return { kind: 'malformed', seq, ...at(line), message: `record ${seq} is bad: ${record}` };
    }
    if (record.seq !== seq) return this.#outOfOrder(record, line);
    if (record.prev !== chain.prev) {
      const earlier = this.#last ?? { line, before: chain.tree };
      this.#broken = { before: earlier.before, later: record, laterLine: line.bytes, lines: [earlier.line, line] };
      return undefined;
    }
    this.#last = { line, before: chain.tree.copy() };
    if (record.type === 'start') this.adopted += Number((record as { unsigned?: number }).unsigned) || 0;
    if (record.type === 'log.expired' && seq < this.#anchors.own.size) this.#expired = spansIn(record);
    chain.push(line.bytes);
    return this.#checkRoots(this.#last.before, line);
  }

  /** Passes over a segment that is gone. `finish` asks whether it had any right to go. */
  skip(summary: Summary): Fault | undefined {
    const { first, end, nodes, last } = summary;
    const inside = this.#checkpoints.find(({ size }) => first < size && size <= end);
    if (this.#broken) return this.brokenLink();
    if (inside) {
      const message = `records ${first} to ${end - 1} are gone, so ${inside === this.#anchors.own ? 'its checkpoint' : labelOf(inside)}, which ends among them, cannot be checked. If they expired, give a newer one`;
      return { kind: 'sequence', seq: first, message };
    }
    for (const [index, span] of subtreesOf(summary).entries())
      this.#chain.tree.push(nodes[index] as Buffer, span.end - span.first);
    this.#chain.prev = last.toString('base64');
    this.#last = undefined;
    this.gaps = mergeSpans([...this.gaps, summary]);
    return undefined;
  }

  /** The fault of a broken link that is still waiting for the line after it, if there is one. */
  brokenLink(next?: Line): Fault | undefined {
    if (!this.#broken) return undefined;
    const seq = blameLink({ ...this.#broken, nextLine: next?.bytes }, this.#anchors.own);
    const line = this.#broken.lines[seq === this.#broken.later.seq ? 1 : 0];
    return { kind: 'changed', seq, ...at(line), message: `record ${seq} was changed: it does not fit the hash chain` };
  }

  /** Call at the end of the log. */
  finish(): Fault | undefined {
    const seq = this.#chain.size;
    const beyond = this.#checkpoints.find((checkpoint) => checkpoint.size > seq);
    if (this.#broken || !beyond) return this.brokenLink() ?? this.#removal();
    const ends = `the log ends before record ${seq}`;
    return beyond === this.#anchors.own
      ? { kind: 'cut', seq, message: `${ends}, but its checkpoint covers ${beyond.size} records: its tail was cut` }
      : { kind: 'rollback', seq, message: `${ends}, but ${labelOf(beyond)} covers ${beyond.size}: it was rolled back` };
  }

  #removal(): Fault | undefined {
    const gap = this.gaps.find((each) => !covers(this.#expired, each));
    if (!gap) return undefined;
    const seq = this.#expired.find(({ first, end }) => first <= gap.first && gap.first < end)?.end ?? gap.first;
    return {
      kind: 'sequence',
      seq,
      message: `record ${seq} is gone, and no signed record says that it expired: it was removed`,
    };
  }

  #outOfOrder(record: Envelope, line: Line): Fault {
    const seq = this.#chain.size;
    if (record.seq === seq - 1 && record.prev !== this.#chain.prev) {
      const message = `record ${record.seq} stands twice: one of the two was inserted`;
      return { kind: 'sequence', seq: record.seq, ...at(line), message };
    }
    const message = `record ${seq} is not in its place, which holds record ${record.seq}: records were removed, inserted or reordered`;
    return { kind: 'sequence', seq, ...at(line), message };
  }

  #checkRoots(beforeLast: Tree, line: Line): Fault | undefined {
    const { size, tree } = this.#chain;
    for (const checkpoint of this.#checkpoints) {
      if (checkpoint.size !== size) continue;
      if (tree.root().equals(checkpoint.root)) {
        this.#vouchedFor = size;
        continue;
      }
      const whose = checkpoint === this.#anchors.own ? 'the signed checkpoint' : labelOf(checkpoint);
      const [first, lastSeq] = blameRoot(beforeLast, checkpoint, this.#anchors.head);
      const seq = this.#vouchedFor <= lastSeq ? Math.max(first, this.#vouchedFor) : first;
      if (seq === size - 1) {
        return { kind: 'changed', seq, ...at(line), message: `record ${seq} was changed: it does not fit ${whose}` };
      }
      const where = seq === lastSeq ? `record ${seq}` : `a record from ${seq} to ${lastSeq}`;
      return {
        kind: 'rewritten',
        seq,
        lastSeq,
        message: `the chain was rewritten from ${where} on: it does not fit ${whose}`,
      };
    }
    return undefined;
  }
}

function spansIn(record: object): Span[] {
  const { gone } = record as { gone?: unknown };
  return Array.isArray(gone) ? gone.filter((span) => [span?.first, span?.end].every(Number.isSafeInteger)) : [];
}
