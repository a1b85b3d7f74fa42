/** Every error code, with the exit status that a command gives for it. docs/errors.md explains each. */
export const EXIT_STATUS = {
  USAGE: 2,
  CONFIG_INVALID: 2,
  FILE_UNREADABLE: 2,
  POLICY_INVALID: 2,
  KEY_INVALID: 2,
  LISTEN_FAILED: 1,
  LOG_LOCKED: 1,
  LOG_DAMAGED: 1,
  LOG_UNWRITABLE: 1,
  RECORD_INVALID: 1,
  QUEUE_FULL: 1,
  TARGET_REFUSED: 1,
  HOLD_FAILED: 1,
  CAPTURE_FAILED: 1,
  CONTAINMENT_FAILED: 1,
  PROCESS_FAILED: 1,
  NO_PROOF: 1,
  REFUSED: 1,
  CONSOLE_UNREACHABLE: 1,
  EVIDENCE_DAMAGED: 1,
  STORE_FAILED: 1,
} as const;

export type ErrorCode = keyof typeof EXIT_STATUS;

/** An error whose message is fit to show: what happened, where, and what to do next. */
export class CustosError extends Error {
  override readonly name = 'CustosError';
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
  }
}

/** The message of anything thrown. Wasm modules throw strings and plain objects. */
export function messageOf(thrown: unknown): string {
  if (typeof thrown !== 'object' || thrown === null) return String(thrown);
  return ('message' in thrown && String(thrown.message)) || (codeOf(thrown) ?? 'unknown error');
}

/** The `code` of a system or library error, such as `ENOENT`. */
export function codeOf(thrown: unknown): string | undefined {
  const code = (thrown as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** Runs `read`, and gives undefined where the file or process that it reads does not exist. */
export function unlessMissing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ESRCH') return undefined;
    throw error;
  }
}
