/** An answer of no. The API records it before it replies. */
export class Refusal extends Error {
  readonly status: number;
  /** A stable word for what refused. */
  readonly rule: string;

  constructor(status: number, rule: string, message: string) {
    super(message);
    this.status = status;
    this.rule = rule;
  }
}
