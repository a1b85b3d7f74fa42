import type { ShownRequest } from '../../console/api/route.js';
import { shellWord } from '../../core/programs.js';
import { counted } from '../../core/words.js';
import { checkedId, connect, requireRoomFor, save } from '../client.js';
import { report } from '../output.js';
import { type Reasoned, reportOutcome } from '../requests.js';

export async function exportCase(
  incident: string,
  options: Reasoned & { out: string; recipient?: string; inferred?: boolean },
): Promise<boolean> {
  const { reason, recipient, inferred, out: file } = options;
  requireRoomFor(file);
  const response = await connect(options).send(`/v1/incidents/${checkedId(incident, 'an incident')}/export`, {
    reason,
    recipient,
    inferred,
  });
  if (response.statusCode === 202) return reportOutcome(options, (await response.body.json()) as ShownRequest, '');
  const digest = await save(response, file);
  await report(options, { incident, file, recipient, ...digest }, () =>
    [
      `Wrote ${file}: ${counted(digest.size, 'byte')}, SHA-256 ${digest.sha256}.`,
      recipient
        ? 'Its artifacts are encrypted. Its records and its report are not.'
        : 'Nothing in it is encrypted, and its memory holds every secret that the workload had.',
      `Send the console's .vkey by another way. Anyone can then check it with:\n  custos verify ${shellWord(file)} --key console.vkey`,
    ].join('\n'),
  );
  return true;
}
