import type { Readable } from 'node:stream';
import * as s3 from '@aws-sdk/client-s3';
import { now, within } from '../../core/clock.js';
import { type Location, parseLocation, type S3Config } from '../../core/config/vault.js';
import { CustosError, messageOf } from '../../core/errors.js';
import type { Bytes } from '../seal.js';
import { createClient } from './client.js';
import { lockTime } from './lock-time.js';
import { partsOf } from './parts.js';

/** A store refuses a lock that has ended by the time that it hears of it. */
const MIN_LOCK_MS = 1000;
/** What S3 calls the one version of an object in a bucket that keeps no others. */
const ONLY_VERSION = 'null';

/** One version of an object. `path` is below `store`, which is an s3:// URL. */
export interface Version {
  readonly store: string;
  readonly path: string;
  readonly version: string;
}

export interface Listed extends Version {
  readonly time: number;
  /** A delete marker has none. */
  readonly size: number | undefined;
}

export interface Standing {
  /** When its lock ends, or 0. */
  readonly until: number;
  readonly mode: s3.ObjectLockMode | undefined;
  readonly held: boolean;
  readonly notes: Readonly<Record<string, string>>;
}

export interface Upload {
  readonly path: string;
  readonly bytes: Bytes | Iterable<Uint8Array>;
  /** Roughly. It sets the size of the parts. */
  readonly size: number;
  readonly until: number;
  readonly notes?: Record<string, string>;
}

type Options = { readonly abortSignal: AbortSignal };

/** The store's own name for what went wrong, such as `AccessDenied`. */
export const faultOf = (error: unknown): string | undefined => ((error as Error).cause as Error | undefined)?.name;

function addressOf({ store, path }: Omit<Version, 'version'>): { Bucket: string; Key: string } {
  const { bucket, prefix } = parseLocation(store) as Location;
  return { Bucket: bucket, Key: prefix + path };
}

const exactly = (object: Version): { Bucket: string; Key: string; VersionId: string } => ({
  ...addressOf(object),
  VersionId: object.version,
});

/** An S3 bucket. Every call is bounded in time, and fails with `STORE_FAILED`, or `ENOENT` for an object that is not there. */
export class Store {
  readonly url: string;
  /** Whether objects are to be locked and held. */
  readonly locks: boolean;
  closed = false;
  readonly #mode: s3.ObjectLockMode;
  readonly #timeoutMs: number;
  readonly #client: s3.S3Client;
  readonly #calls = new Set<AbortController>();

  constructor(config: S3Config) {
    this.url = config.url;
    this.locks = config.lock !== 'none';
    this.#mode = config.lock === 'governance' ? 'GOVERNANCE' : 'COMPLIANCE';
    this.#timeoutMs = config.timeout;
    this.#client = createClient(config);
  }

  /** Adds a version, and resolves once the store has acknowledged it and its lock. `until` is 0 where it got none. */
  async put({ path, bytes, size, until, notes }: Upload): Promise<Version & { readonly until: number }> {
    const client = this.#client;
    const address = addressOf({ store: this.url, path });
    const lock = this.#lockFor(until);
    const object = {
      ...address,
      Metadata: notes,
      ...(lock && { ObjectLockMode: this.#mode, ObjectLockRetainUntilDate: lock }),
    };
    const made = (version = ONLY_VERSION): Version & { until: number } => ({
      store: this.url,
      path,
      version,
      until: lock?.getTime() ?? 0,
    });
    const Parts: s3.CompletedPart[] = [];
    let UploadId: string | undefined;
    try {
      for await (const { body: Body, md5: ContentMD5, last } of partsOf(bytes, size)) {
        if (last && !UploadId) {
          const whole = new s3.PutObjectCommand({ ...object, Body, ContentMD5 });
          return made((await this.#call(path, (how) => client.send(whole, how))).VersionId);
        }
        UploadId ??= (await this.#call(path, (how) => client.send(new s3.CreateMultipartUploadCommand(object), how)))
          .UploadId;
        const PartNumber = Parts.length + 1;
        const part = new s3.UploadPartCommand({ ...address, UploadId, PartNumber, Body, ContentMD5 });
        Parts.push({ PartNumber, ETag: (await this.#call(path, (how) => client.send(part, how))).ETag });
      }
      const end = new s3.CompleteMultipartUploadCommand({ ...address, UploadId, MultipartUpload: { Parts } });
      const stored = made((await this.#call(path, (how) => client.send(end, how))).VersionId);
      UploadId = undefined;
      // Ceph 16 takes the lock of a multipart upload, and silently drops it.
      await this.lock(stored, until);
      return stored;
    } finally {
      const abort = new s3.AbortMultipartUploadCommand({ ...address, UploadId });
      if (UploadId) await this.#call(path, (how) => client.send(abort, how)).catch(() => {});
    }
  }

  /** Only the store's silence counts against the time limit, and not the reader's. */
  async *get(object: Version): Bytes {
    const command = new s3.GetObjectCommand(exactly(object));
    const body = (await this.#call(object.path, (how) => this.#client.send(command, how))).Body as Readable;
    const chunks = body[Symbol.asyncIterator]();
    try {
      for (;;) {
        const next = await this.#call(object.path, () => chunks.next());
        if (next.done) return;
        yield next.value;
      }
    } finally {
      body.destroy();
    }
  }

  async standingOf(object: Version, timeoutMs?: number): Promise<Standing> {
    const command = new s3.HeadObjectCommand(exactly(object));
    const head = await this.#call(object.path, (how) => this.#client.send(command, how), timeoutMs);
    return {
      until: head.ObjectLockRetainUntilDate?.getTime() ?? 0,
      mode: head.ObjectLockMode,
      held: head.ObjectLockLegalHoldStatus === 'ON',
      notes: head.Metadata ?? {},
    };
  }

  /** Sets a lock, or makes it longer. A running lock's `mode` cannot be changed. */
  async lock(object: Version, until: number, mode = this.#mode): Promise<void> {
    const RetainUntilDate = this.#lockFor(until);
    const command = new s3.PutObjectRetentionCommand({
      ...exactly(object),
      Retention: { Mode: mode, RetainUntilDate },
    });
    if (RetainUntilDate) await this.#call(object.path, (how) => this.#client.send(command, how));
  }

  async hold(object: Version, held: boolean): Promise<void> {
    const LegalHold = { Status: held ? 'ON' : 'OFF' } as const;
    const command = new s3.PutObjectLegalHoldCommand({ ...exactly(object), LegalHold });
    await this.#call(object.path, (how) => this.#client.send(command, how));
  }

  async remove(object: Version): Promise<void> {
    await this.#call(object.path, (how) => this.#client.send(new s3.DeleteObjectCommand(exactly(object)), how));
  }

  /** Every version and delete marker whose path begins so. */
  async *list(start: string, store = this.url): AsyncGenerator<Listed> {
    const { Bucket, Key: Prefix } = addressOf({ store, path: start });
    let from = {};
    for (;;) {
      const command = new s3.ListObjectVersionsCommand({ Bucket, Prefix, ...from });
      const page = await this.#call(start, (how) => this.#client.send(command, how));
      const entries: s3.ObjectVersion[] = [...(page.Versions ?? []), ...(page.DeleteMarkers ?? [])];
      for (const { Key = '', VersionId: version = ONLY_VERSION, LastModified, Size: size } of entries)
        yield { store, path: start + Key.slice(Prefix.length), version, time: LastModified?.getTime() ?? 0, size };
      if (!page.IsTruncated) return;
      from = { KeyMarker: page.NextKeyMarker, VersionIdMarker: page.NextVersionIdMarker };
    }
  }

  async hasObjectLock(timeoutMs: number): Promise<boolean> {
    const { Bucket } = addressOf({ store: this.url, path: '' });
    const command = new s3.GetObjectLockConfigurationCommand({ Bucket });
    try {
      const reply = await this.#call('', (how) => this.#client.send(command, how), timeoutMs);
      return reply.ObjectLockConfiguration?.ObjectLockEnabled === 'Enabled';
    } catch (error) {
      if (faultOf(error) === 'ObjectLockConfigurationNotFoundError') return false;
      throw error;
    }
  }

  /** Cuts the calls under way. */
  close(): void {
    this.closed = true;
    for (const call of this.#calls) call.abort();
    this.#client.destroy();
  }

  #lockFor(until: number): Date | undefined {
    return this.locks && lockTime(until) > now() + MIN_LOCK_MS ? new Date(lockTime(until)) : undefined;
  }

  async #call<T extends object>(
    path: string,
    send: (options: Options) => Promise<T>,
    timeoutMs = this.#timeoutMs,
  ): Promise<T> {
    const call = new AbortController();
    this.#calls.add(call);
    try {
      if (this.closed) throw new Error('Custos is stopping');
      const reply = await within(timeoutMs, send({ abortSignal: call.signal }));
      if (reply) return reply;
      call.abort();
      throw new Error(`no answer within ${timeoutMs} ms`);
    } catch (error) {
      throw failureOf(`${this.url}/${path}`, error);
    } finally {
      this.#calls.delete(call);
    }
  }
}

function failureOf(where: string, error: unknown): Error {
  if (!(error instanceof s3.S3ServiceException))
    return new CustosError('STORE_FAILED', `${where}: ${messageOf(error).replace(/\.$/, '')}`, error);
  const { name, message, $metadata } = error;
  if (['NoSuchKey', 'NoSuchVersion', 'NotFound'].includes(name))
    return Object.assign(new Error(`${where}: there is no such object`), { code: 'ENOENT' });
  const words = [$metadata.httpStatusCode, name, message].filter((each) => !/^Unknown(Error)?$/.test(String(each)));
  return new CustosError('STORE_FAILED', `${where}: the store answered ${words.join(' ').replace(/\.$/, '')}`, error);
}
