/**
 * A set for what comes and goes with each request. A `Set` would do, but V8 chains its discarded tables
 * together, and so keeps every request that passed through one until the next full collection.
 */
export class Roster<Member> {
  readonly #members: (Member | undefined)[] = [];
  readonly #free: number[] = [];

  /** Gives the place by which to remove it, once. */
  add(member: Member): number {
    const place = this.#free.pop() ?? this.#members.length;
    this.#members[place] = member;
    return place;
  }

  remove(place: number): void {
    this.#members[place] = undefined;
    this.#free.push(place);
  }

  list(): Member[] {
    return this.#members.filter((member) => member !== undefined);
  }
}
