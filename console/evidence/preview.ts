import { maskerOf, openArtifact, type Reader } from './open.js';

export const PREVIEW_BYTES = 64 * 1024;

export interface Preview {
  readonly text: string;
  readonly truncated: boolean;
}

/** The start of an artifact as text, with card numbers and its class's fields masked. */
export async function preview(reader: Reader, name: string): Promise<Preview> {
  const { artifact, bytes } = await openArtifact(reader, name, 'preview');
  let start = Buffer.alloc(0);
  for await (const chunk of bytes) {
    start = Buffer.concat([start, chunk], Math.min(PREVIEW_BYTES, start.length + chunk.length));
    if (start.length === PREVIEW_BYTES) break;
  }
  const truncated = artifact.size > PREVIEW_BYTES;
  // Most of a card number would pass no check, and so would not be masked.
  const text = truncated ? start.toString().replace(/[\d %+-]{1,64}$/, '') : start.toString();
  return { text: maskerOf(reader, artifact).text(text), truncated };
}
