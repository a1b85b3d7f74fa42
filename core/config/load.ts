import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { z } from 'zod';
import { CustosError } from '../errors.js';
import { ConfigDocument, type FieldPath, type Reading } from './document.js';
import { toProblems, wordIssue } from './problems.js';
import { configSchema, excerptSchema, placesSchema } from './schema.js';
import { relativeTo } from './values.js';
import { defaultReplica } from './writers.js';

export type Config = z.output<typeof configSchema> & {
  /** The file's absolute path. */
  readonly file: string;
  readonly hash: string;
  /** As the file has it, with its variables filled in but no defaults. */
  readonly written: unknown;
  /** An error that points at a field's line, for what is found wrong after loading. */
  errorAt(path: FieldPath, message: string): CustosError;
};

export type Places = z.output<typeof placesSchema>;

/** Reads and checks a configuration. All its paths come back absolute. */
export function loadConfig(file: string, env: NodeJS.ProcessEnv = process.env): Config {
  const document = openDocument(file, env);
  return configOf(document, parse(document, configSchema));
}

/** A configuration as if the file had only the fields that `keeps` picks. `written` is still all of it. */
export function loadExcerpt(
  file: string,
  keeps: (path: FieldPath) => boolean,
  needs: NonNullable<Reading['needs']>,
): Config {
  const document = openDocument(file, process.env, { needs });
  return configOf(document, parse(document, excerptSchema, prune(document.value, [], keeps)));
}

function prune(value: unknown, path: FieldPath, keeps: (path: FieldPath) => boolean): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((item, index) => prune(item, [...path, index], keeps));
  const kept = Object.entries(value).filter(([key]) => keeps([...path, key]));
  return Object.fromEntries(kept.map(([key, item]) => [key, prune(item, [...path, key], keeps)]));
}

function configOf(document: ConfigDocument, settings: z.output<typeof configSchema>): Config {
  const errorAt = (path: FieldPath, message: string): CustosError => document.error([{ path, message }]);
  return {
    ...settings,
    replica: settings.replica ?? (settings.queue.nats && defaultReplica(settings.dataDir)),
    file: resolve(document.file),
    hash: document.hash,
    written: document.value,
    errorAt,
  };
}

/** Only where the data and the keys are. Reading a log must not need a service's secrets, nor a valid policy section. */
export function loadPlaces(file: string): Places {
  return loadPart(file, placesSchema);
}

/** Only the top-level keys that `schema` has. */
export function loadPart<T extends z.ZodObject>(
  file: string,
  schema: T,
  reading?: Pick<Reading, 'needs'>,
): z.output<T> {
  return parse(openDocument(file, process.env, { ...reading, only: Object.keys(schema.shape) }), schema) as z.output<T>;
}

function openDocument(file: string, env: NodeJS.ProcessEnv, reading?: Reading): ConfigDocument {
  if (existsSync(file)) return new ConfigDocument(file, env, reading);
  throw new CustosError(
    'CONFIG_INVALID',
    `${file}: no such file. Name your configuration with -c, or write one with "custos init DIR".`,
  );
}

function parse<T>(document: ConfigDocument, schema: z.ZodType<T>, value = document.value): T {
  const result = relativeTo(dirname(resolve(document.file)), () => schema.safeParse(value, { error: wordIssue }));
  if (result.success) return result.data;
  throw document.error(toProblems(result.error.issues));
}
