import { createReadStream, existsSync, mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Deletion } from '../../console/api/evidence.js';
import type { ShownRequest } from '../../console/api/route.js';
import { CustosError } from '../../core/errors.js';
import { counted } from '../../core/words.js';
import { measure } from '../../vault/seal.js';
import { artifactsOf, pathOf } from '../artifacts.js';
import { connect, Refused, requireRoomFor, save } from '../client.js';
import { type Common, columns, complain, report, say } from '../output.js';
import { type Reasoned, reportOutcome } from '../requests.js';

const WIDTHS = [22, 12, 10];
/** Refusals that concern one artifact, and leave the others to be had. */
const OF_ONE = ['data-class', 'no-key', 'damaged', 'policy'];

export async function list(incident: string, options: Common): Promise<undefined> {
  const artifacts = await artifactsOf(connect(options), incident);
  if (!options.json)
    say(
      artifacts.length > 0
        ? columns(WIDTHS, ['ARTIFACT', 'BYTES', 'CLASS', 'SHA-256'])
        : 'This incident has no evidence.',
    );
  for (const each of artifacts)
    await report(options, each, () => columns(WIDTHS, [each.name, String(each.size), each.class, each.sha256]));
}

async function hashOf(file: string): Promise<string> {
  const { bytes, digest } = measure(createReadStream(file));
  await pipeline(bytes, new Writable({ write: (_chunk, _encoding, done) => done() }));
  return digest().sha256;
}

export async function get(
  incident: string,
  options: Common & { out: string; artifact?: string[] },
): Promise<undefined> {
  if (existsSync(options.out) && !statSync(options.out).isDirectory())
    throw new CustosError('USAGE', `${options.out} is a file. --out takes a folder.`);
  const client = connect(options);
  const all = await artifactsOf(client, incident);
  const absent = options.artifact?.find((name) => !all.some((each) => each.name === name));
  if (absent !== undefined || all.length === 0)
    throw new Refused(
      'unknown',
      `This incident has no ${absent ?? 'evidence'}. It was never captured, has expired or was deleted.`,
    );
  for (const artifact of all.filter(({ name }) => options.artifact?.includes(name) ?? true)) {
    const { name, size, sha256 } = artifact;
    const file = join(options.out, name);
    try {
      const download = await client.send(`${pathOf(incident)}/artifacts/${encodeURIComponent(name)}`);
      mkdirSync(options.out, { recursive: true, mode: 0o700 });
      if (!existsSync(file)) await save(download, file, artifact);
      else {
        download.body.on('error', () => {}).destroy();
        if ((await hashOf(file)) !== sha256)
          throw new CustosError('USAGE', `${file} already exists with other content. Choose another folder.`);
      }
      await report(
        options,
        { ...artifact, incident, file },
        () => `${file}: ${counted(size, 'byte')}, matches SHA-256 ${sha256}`,
      );
    } catch (error) {
      if (!(error instanceof Refused && OF_ONE.includes(error.rule))) throw error;
      complain(new Error(`${name}: ${error.message}`));
    }
  }
}

export async function release(
  incident: string,
  options: Reasoned & { recipient: string; out: string },
): Promise<boolean> {
  const { reason, recipient, out: file } = options;
  requireRoomFor(file);
  const response = await connect(options).send(`${pathOf(incident)}/release`, { reason, recipient });
  if (response.statusCode === 202) return reportOutcome(options, (await response.body.json()) as ShownRequest, '');
  const digest = await save(response, file);
  await report(
    options,
    { incident, file, recipient, ...digest },
    () => `Wrote ${file}. Its recipient opens it with:\n  age -d -i KEY FILE | tar xz`,
  );
  return true;
}

export async function remove(incident: string, options: Reasoned): Promise<boolean> {
  const reply = await connect(options).json<Deletion>(`${pathOf(incident)}/delete`, { reason: options.reason });
  return reportOutcome(
    options,
    reply,
    `${reply.removal?.message ?? 'The masters are deleted.'} Their hashes stay on record.`,
  );
}
