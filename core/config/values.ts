import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { z } from 'zod';

/** Text that `parse` turns into a value, or refuses with `cure` by giving undefined. */
export function parsed<T>(cure: string, parse: (text: string) => T | undefined): z.ZodType<T, string | number> {
  const form = z.union([z.string(), z.number()], {
    error: (issue) => (issue.input === undefined ? `this is missing. ${cure}` : `this is not understood. ${cure}`),
  });
  return form.transform((input, context) => {
    const value = parse(String(input).trim());
    if (value === undefined) context.addIssue({ code: 'custom', message: `this is not understood. ${cure}` });
    return value as T;
  });
}

/** A number, also as text, which is all that `${NAME}` can give. */
export function number(schema: z.ZodNumber): z.ZodType<number, number | string> {
  return z.union([
    schema,
    z
      .string()
      .regex(/^\d+(\.\d+)?$/, 'this must be a number, such as 4.')
      .transform(Number)
      .pipe(schema),
  ]);
}

export const flag: z.ZodType<boolean, boolean | string> = z.union([
  z.boolean(),
  z.enum(['true', 'false']).transform((text) => text === 'true'),
]);

export const text: z.ZodString = z.string().min(1).max(1024);

/** A name that is also used for files and folders. */
export const name: z.ZodString = z
  .string()
  .regex(/^[A-Za-z0-9][\w.-]{0,62}$/, 'this is not a usable name. Use up to 63 letters, digits, ".", "_" and "-".');

export const user: z.ZodType<string, string | number> = parsed('Give a user name, a uid, or UID:GID.', (given) =>
  /^(\w[\w.-]*\$?|\d+:\d+)$/.test(given) ? given : undefined,
);

/** A field that takes one value or a list of them. */
export function oneOrMore<Out, In>(item: z.ZodType<Out, In>): z.ZodType<Out[], In | In[]> {
  return z.union([z.array(item).min(1).max(1000), item.transform((one) => [one])]);
}

/** The arguments of a `refine` for two keys of which one must be given. */
export function exactlyOne(a: string, b: string): [(given: object) => boolean, { path: string[]; message: string }] {
  return [(given) => a in given !== b in given, { path: [a], message: `give either "${a}" or "${b}", and not both.` }];
}

/** A section that may be left out, or left empty as when all its lines are commented out. */
export function section<T extends z.ZodObject>(schema: T): z.ZodType<z.output<T>> {
  return z.preprocess((value) => value ?? {}, schema).prefault({}) as z.ZodType<z.output<T>>;
}

let configFolder = '.';

/** A path, relative to the configuration file. */
export const file: z.ZodType<string, string> = text.transform((path) => resolve(configFolder, path));

/** Runs a parse in which `file` fields are relative to `folder`. Parsing is synchronous, so none can overlap. */
export function relativeTo<T>(folder: string, parse: () => T): T {
  configFolder = folder;
  return parse();
}

/** A URL where the text has a scheme, and otherwise a file. */
export const fileOrUrl: z.ZodType<string | URL, string | number> = parsed(
  'Give a file, or a whole http or https URL without a password.',
  (given) => (given.includes('://') ? parseHttpUrl(given) : given ? resolve(configFolder, given) : undefined),
);

export const headerName: z.ZodType<string, string> = z
  .string()
  .regex(/^[\w!#$%&'*+.^`|~-]{1,128}$/, 'this is not a header name. Write it as in X-Risk-Score.')
  .transform((given) => given.toLowerCase());

export const risk: z.ZodType<number, number | string> = number(z.number().int().min(0).max(100));

function quantity(
  units: Record<string, number>,
  example: string,
  [tooLittle, tooMuch]: [string, string],
  min: string,
  max: string,
): z.ZodType<number, string | number> {
  const parse = (given: string): number => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([A-Za-z]*)$/.exec(given) ?? [];
    return Math.round(
      Number(amount) * (Object.hasOwn(units, unit) ? (units[unit] as number) : given === '0' ? 1 : Number.NaN),
    );
  };
  const range = `from ${min} to ${max}`;
  return parsed(`Write it with a unit, as in ${example}, ${range}.`, (given) =>
    Number.isNaN(parse(given)) ? undefined : parse(given),
  ).superRefine((value, context) => {
    const fault = value < parse(min) ? tooLittle : value > parse(max) ? tooMuch : undefined;
    if (fault) context.addIssue({ code: 'custom', message: `this is too ${fault}. Give ${range}.` });
  });
}

const MILLISECONDS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
export const BYTE_UNITS = {
  '': 1,
  B: 1,
  kB: 1e3,
  KB: 1e3,
  MB: 1e6,
  GB: 1e9,
  KiB: 2 ** 10,
  MiB: 2 ** 20,
  GiB: 2 ** 30,
  TiB: 2 ** 40,
};

/** Milliseconds. */
export function duration(min: string, max: string): z.ZodType<number, string | number> {
  return quantity(MILLISECONDS, '500ms, 5s, 2m or 1h', ['short', 'long'], min, max);
}

export function byteSize(min: string, max: string): z.ZodType<number, string | number> {
  return quantity(BYTE_UNITS, '64KiB, 16MiB or 1GiB', ['small', 'large'], min, max);
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** A bare port listens on loopback. */
export const listen: z.ZodType<Address, string | number> = parsed(
  'Write HOST:PORT, as in 127.0.0.1:8080 or "[::1]:8080".',
  (given) => {
    const [, v6, host, port] = /^(?:(?:\[(.+)\]|([A-Za-z0-9.-]*)):)?(\d{1,5})$/.exec(given) ?? [];
    if (port === undefined || Number(port) > 65_535 || (v6 && isIP(v6) !== 6)) return undefined;
    return { host: v6 ?? (host || '127.0.0.1'), port: Number(port) };
  },
);

export function parseHttpUrl(given: string): URL | undefined {
  const url = URL.canParse(given) ? new URL(given) : undefined;
  return url && /^https?:$/.test(url.protocol) && !url.username && !url.password && !url.hash ? url : undefined;
}

/** Whether what is sent there crosses a network unencrypted. */
export function isInTheClear({ protocol, hostname }: URL): boolean {
  return protocol === 'http:' && !/^(127\.[\d.]+|\[::1\]|localhost)$/.test(hostname);
}

export const httpUrl: z.ZodType<URL, string | number> = parsed(
  'Write a whole URL without a password, as in http://127.0.0.1:3000.',
  parseHttpUrl,
);
