import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { encodeRecord } from '../../recorder/encode.js';
import { Chain, parseRecord } from '../../recorder/verify/chain.js';
import { leafHash, Tree } from '../../recorder/verify/merkle.js';
import { openNote, parseVerifierKey } from '../../recorder/verify/note.js';
import { provesConsistency, provesInclusion } from '../../recorder/verify/proof.js';
import { needsVectors, VECTORS } from '../support/needs.js';

const text = (...path) => readFileSync(join(VECTORS, ...path), 'utf8');
const merkle = (name) => JSON.parse(text('merkle', name));
const bytes = (base64) => Buffer.from(base64 ?? '', 'base64');

t.test('RFC 8785 pairs, as a field of a record', needsVectors('jcs'), async (t) => {
  const names = readdirSync(join(VECTORS, 'jcs/input'));
  t.equal(names.length, 6);
  for (const name of names) {
    const entry = { type: 'note', a: JSON.parse(text('jcs/input', name)) };
    const line = encodeRecord(entry, { id: 'x-0', seq: 0, time: 'now' }, new Chain());
    t.equal(line.slice('{"a":'.length, line.lastIndexOf(',"id":"x-0"')), text('jcs/output', name), name);
    t.match(parseRecord(Buffer.from(line)), { seq: 0 });
  }
});

t.test('RFC 6962 roots', needsVectors('merkle'), async (t) => {
  const { leaves, leafHashes, roots } = merkle('roots.json');
  const tree = new Tree();
  const found = [tree.root().toString('hex')];
  for (const [index, leaf] of leaves.entries()) {
    const hash = leafHash(Buffer.from(leaf, 'hex'));
    t.equal(hash.toString('hex'), leafHashes[index]);
    tree.push(hash);
    found.push(tree.root().toString('hex'));
  }
  t.same(
    found,
    roots.map(({ root }) => root),
  );
});

t.test('inclusion and consistency proofs', needsVectors('merkle'), async (t) => {
  const head = (size, root) => ({ size, root: bytes(root) });
  const checks = {
    'inclusion.json': (c, proof) => provesInclusion(c.leafIdx, bytes(c.leafHash), proof, head(c.treeSize, c.root)),
    'consistency.json': (c, proof) => provesConsistency(head(c.size1, c.root1), head(c.size2, c.root2), proof),
  };
  for (const [file, check] of Object.entries(checks)) {
    const cases = merkle(file);
    t.equal(cases.length, 98);
    t.same(
      cases.filter((c) => check(c, (c.proof ?? []).map(bytes)) === c.wantErr).map((c) => c.name),
      [],
      file,
    );
  }
});

t.test('signed notes', needsVectors('merkle'), async (t) => {
  const cases = merkle('signed-notes.json');
  t.equal(cases.length, 7);
  for (const { desc, note, text, verifierKeys, verifiedBy } of cases) {
    const keys = verifierKeys.map((key) => parseVerifierKey(key, desc));
    const opened = openNote(note, keys);
    t.same([opened.text, opened.signers?.map(({ name }) => name)], [text, verifiedBy], desc);
    t.ok(openNote(`x${note}`, keys).problem);
  }
});
