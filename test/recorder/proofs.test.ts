import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { expireSegment } from '../../recorder/expire.js';
import { newSigner, readSigner, readVerifierKey, signCheckpoint, signNote } from '../../recorder/keys.js';
import { LogTree } from '../../recorder/log-tree.js';
import { claimLog, resumeLog } from '../../recorder/open.js';
import { formatProof, proveRecords } from '../../recorder/prove.js';
import { rotateKey } from '../../recorder/rotate-key.js';
import { openCheckpoint } from '../../recorder/verify/checkpoint.js';
import { lineageOf, ROTATION_HEADING } from '../../recorder/verify/lineage.js';
import { verifyLog } from '../../recorder/verify/log.js';
import { leafHash, Tree } from '../../recorder/verify/merkle.js';
import { formatVerifierKey } from '../../recorder/verify/note.js';
import { provesConsistency, provesInclusion } from '../../recorder/verify/proof.js';
import { openProof } from '../../recorder/verify/record-proof.js';
import { listSegments, readSegment, segmentName } from '../../recorder/verify/segments.js';
import { readSummary, summaryName } from '../../recorder/verify/summary.js';
import { logIn } from '../support/logs.js';
import { collect, failure, quiet, scratch } from '../support/scratch.js';

async function filled(t, count = 200) {
  const log = logIn(scratch(t));
  await log.fill(count, { segmentBytes: 4096 });
  const keys = [readVerifierKey(log.keysDir, 'gateway')];
  const segments = listSegments(log.folder);
  const batches = await Promise.all(
    segments.map((segment) => collect(readSegment(log.folder, { segment, offset: 0 }))),
  );
  const lines = batches.flat(2).map(({ bytes }) => bytes);
  return { ...log, keys, segments, all: lines, prove: (...seqs) => collect(proveRecords(log.folder, keys, seqs)) };
}

t.test('every record has a proof in every tree, and every tree continues every earlier one', async (t) => {
  const log = await filled(t, 70);
  const [tree, grown] = [new LogTree(log.folder), new Tree()];
  const [heads, wrong] = [[], []];
  for (const line of log.all) {
    grown.push(leafHash(line));
    const head = { size: grown.size, root: grown.root() };
    heads.push(head);
    for (const [seq, older] of heads.entries()) {
      if (!provesInclusion(seq, leafHash(log.all[seq]), await tree.inclusion(seq, head.size), head))
        wrong.push(`${seq} in ${head.size}`);
      if (!provesConsistency(older, head, await tree.consistency(older.size, head.size)))
        wrong.push(`${older.size} to ${head.size}`);
    }
  }
  t.same([log.segments.length > 2, heads.length, wrong], [true, 72, []]);
});

t.test('a proof reads its own segment and the last, and is checked before it is given', async (t) => {
  const log = await filled(t);
  const tree = new LogTree(log.folder);
  await tree.inclusion(log.segments[2] + 1, log.all.length);
  t.same(
    [log.segments.length > 5, [...tree.read].sort((a, b) => a - b)],
    [true, [log.segments[2], log.segments.at(-1)]],
  );

  const [made] = await log.prove(7);
  const proof = formatProof(made);
  t.match(proof, /^c2sp.org\/tlog-proof@v1\nindex 7\n(\S{44}\n){8}\ncustos\/\w+\/gateway\n202\n/);
  t.has(openProof(proof, log.keys, log.all[7]), { checkpoint: { size: 202 } });
  t.has(openProof(formatProof(made, true), log.keys), { line: String(log.all[7]) });
  for (const [given, keys, line] of [
    [proof, log.keys, log.all[8]],
    [proof.replace('index 7', 'index 6'), log.keys, log.all[7]],
    [proof.replace('\n202\n', '\n203\n'), log.keys, log.all[7]],
    [proof, [newSigner(log.keys[0].name).verifier], log.all[7]],
  ])
    t.type(openProof(given, keys, line).problem, 'string');
  t.match(await failure(() => log.prove(202)), { code: 'NO_PROOF' });

  const summary = join(log.folder, summaryName(log.segments[1]));
  const saved = JSON.parse(readFileSync(summary, 'utf8'));
  rmSync(summary);
  writeFileSync(summary, JSON.stringify({ ...saved, nodes: saved.nodes.toReversed() }));
  rmSync(join(log.folder, summaryName(log.segments[3])));
  t.same(await log.prove(7), [made], 'a bad or a missing summary costs only time');
  const last = join(log.folder, segmentName(log.segments.at(-1)));
  writeFileSync(last, readFileSync(last, 'utf8').replace('"stop"', '"STOP"'));
  t.match(await failure(() => log.prove(201)), { code: 'LOG_DAMAGED' });
});

t.test('a log with expired segments verifies, gives proofs and is continued', async (t) => {
  const log = await filled(t);
  const { segments, folder } = log;
  const early = openCheckpoint(readFileSync(join(folder, 'checkpoint'), 'utf8'), log.keys);
  const writer = await log.open({ segmentBytes: 4096 });
  for (const index of [0, 1, 3]) await expireSegment(writer, folder, readSummary(folder, segments[index]));
  await writer.close();
  const expired = [
    { first: 0, end: segments[2] },
    { first: segments[3], end: segments[4] },
  ];
  t.has(await log.verify([early]), { ok: true, expired, keptCheckpoints: 1 });
  const proofs = await log.prove(segments[2], segments[4], 201);
  t.same(
    proofs.map((made) => openProof(formatProof(made, true), log.keys).line),
    [segments[2], segments[4], 201].map((seq) => String(log.all[seq])),
  );
  for (const seq of [1, segments[3]])
    t.match(await failure(() => log.prove(seq)), { code: 'NO_PROOF', message: /expired/ });
  t.match(
    await log.verify([{ ...early, size: 3 }]),
    { ok: false },
    'a checkpoint that cannot be checked does not pass',
  );
  rmSync(join(folder, 'head.json'));
  await log.fill(1);
  t.has(await log.verify(), { ok: true, expired });

  rmSync(join(folder, `${segmentName(segments[2])}.gz`));
  const again = await log.open();
  await expireSegment(again, folder, readSummary(folder, segments[4]));
  await again.close();
  t.has(
    await log.verify(),
    { ok: false, fault: { kind: 'sequence', seq: segments[2] } },
    'a later expiry does not cover a removal',
  );
});

t.test('after a rotation, old records and checkpoints verify from either key, and the old key is spent', async (t) => {
  const log = await filled(t, 10);
  const { dataDir, keysDir, folder } = log;
  const [old, note] = [readSigner(keysDir, 'gateway'), readFileSync(join(folder, 'checkpoint'), 'utf8')];
  const rotate = async () => {
    const claim = await claimLog({
      dataDir,
      keysDir,
      writer: 'gateway',
      durability: 'written',
      segmentBytes: 2 ** 20,
      logger: quiet,
    });
    return rotateKey(claim, await resumeLog(claim), claim.signer, 'olga');
  };
  await rotate();
  const before = scratch(t);
  cpSync(keysDir, before, { recursive: true });
  const newest = await rotate();
  // As if it had crashed between writing the rotation and putting the key in place.
  cpSync(join(keysDir, 'gateway.key'), join(keysDir, 'gateway.key.next'));
  cpSync(before, keysDir, { recursive: true });
  await log.fill(1);
  t.same(
    [formatVerifierKey(readVerifierKey(keysDir, 'gateway')), existsSync(join(keysDir, 'gateway.key.next'))],
    [formatVerifierKey(newest), false],
  );
  t.has((await log.records('key.rotated'))[1], { to: formatVerifierKey(newest), operator: 'olga' });
  for (const key of [old.verifier, newest])
    t.has(await verifyLog(folder, [key], [openCheckpoint(note, lineageOf(folder, [key]).all)]), {
      ok: true,
      keptCheckpoints: 1,
    });

  const tree = await new LogTree(folder).upTo((await log.verify()).records);
  writeFileSync(join(folder, 'checkpoint'), signCheckpoint(old, tree));
  for (const key of [old.verifier, newest]) t.has(await verifyLog(folder, [key]), { ok: false });
  const thief = newSigner(old.verifier.name);
  const text = [ROTATION_HEADING, ...[old, thief].map(({ verifier }) => formatVerifierKey(verifier)), ''].join('\n');
  for (const name of readdirSync(folder)) if (name.startsWith('rotation-')) rmSync(join(folder, name));
  writeFileSync(join(folder, `rotation-${'0'.repeat(20)}`), signNote(text, old, thief));
  writeFileSync(join(folder, 'checkpoint'), signCheckpoint(thief, tree));
  t.has(await log.verify(), { ok: false }, 'whoever steals it cannot hand the log to a key of their own');
});
