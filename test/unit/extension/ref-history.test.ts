import { expect, test } from 'vitest';
import { layOut } from '../../../extension/explain/lanes.ts';
import { groupRefs } from '../../../extension/model/ref-groups.ts';
import { canRestore, listUpdates } from '../../../extension/model/ref-history.ts';
import { linkValues } from '../../../extension/ref-graph/values.ts';

/** A value is a word, and contains each value that it starts with. `-` is a deletion. The oldest comes first. */
function historyOf(text: string) {
  const values = text.split(' ').map((word) => (word === '-' ? undefined : word));
  const updates = values.map((newId, at) => {
    const oldId = values[at - 1];
    const kind = !newId ? 'deleted' : !oldId ? 'created' : newId.startsWith(oldId) ? 'advanced' : 'forced';
    return { version: at + 1, oldId, newId, kind };
  });
  const ids = [...new Set(values.filter(Boolean))];
  const ancestors = Object.fromEntries(ids.map((id) => [id, ids.filter((other) => id.startsWith(other))]));
  return { updates: updates.reverse(), ancestors };
}

/** Each row as its lane, its value and, unless that was kept, its fate. */
function drawn({ updates, ancestors }) {
  return layOut(linkValues(updates, ancestors)).map(({ lane, commit: { update, fate } }) =>
    [lane, update ? (update.newId ?? '-') : 'base', fate !== 'kept' && fate]
      .filter((part) => part !== false)
      .join(' '),
  );
}

test.each([
  ['a ab abc', ['0 abc', '0 ab', '0 a']],
  ['a ab abc ax axy', ['0 axy', '0 ax', '1 abc dropped', '1 ab dropped', '0 a']],
  ['a b c', ['0 c', '1 b dropped', '1 a dropped', '0 base']],
  ['a ab ax ay', ['0 ay', '1 ax dropped', '2 ab dropped', '0 a']],
  ['a ab ax ab', ['0 ab', '1 ax dropped', '0 ab', '0 a']],
  ['a ab - x', ['0 x', '1 - dropped', '1 ab dropped', '1 a dropped', '0 base']],
])('the values %s keep the present line on the first lane', (text, rows) => {
  expect(drawn(historyOf(text))).toEqual(rows);
});

test('without the ancestry, fast-forwards are still linked, and nothing is called dropped', () => {
  const rows = drawn({ ...historyOf('a ab x xy'), ancestors: {} });
  expect(rows).toEqual(['0 xy', '0 x', '1 ab unknown', '1 a unknown', '0 base']);
});

test('a restore is offered only if it would be accepted and would change the ref', () => {
  function restorable(text, { readOnly, isProtected } = {}) {
    const updates = historyOf(text).updates.map((update) => ({ ...update, protected: isProtected }));
    return updates
      .filter((update) => canRestore(update, { updates, readOnly }))
      .map(({ version }) => version);
  }
  expect(restorable('a ab a')).toEqual([2]);
  expect(restorable('a ab -')).toEqual([3, 2, 1]);
  expect(restorable('a ab', { readOnly: 'mirror' })).toEqual([]);
  expect(restorable('a ab', { isProtected: true })).toEqual([]);
  expect(restorable('a -', { isProtected: true })).toEqual([2, 1]);
});

test("with an agent of the first release, a mirror is known by the remote's status or by its syncs", async () => {
  async function reason(action, status = {}) {
    const agent = { call: async () => ({ updates: [{ action }] }) };
    const repository = { path: '/work', remotes: [{ name: 'origin', ...status }] };
    return (await listUpdates(agent, { repository, remote: 'origin' }, { ref: 'main', limit: 1 })).readOnly;
  }
  expect(await reason('push')).toBeUndefined();
  expect(await reason('sync')).toBe('mirror');
  expect(await reason('push', { via: 'https://mirror.example/a.git' })).toBe('mirror');
  expect(await reason('observed', { plain: true })).toBe('plain');
});

test('refs that share a prefix get a folder, in the place of the first of them', () => {
  const names =
    'heads/main heads/a/b/1 heads/solo/x heads/f/1 heads/a/b/2 heads/f/2 heads/f/mine tags/v9 tags/v10 notes/n';
  const refs = [
    { ref: 'refs/heads/f/gone' },
    ...names.split(' ').map((name) => ({ ref: `refs/${name}`, id: '1' })),
  ];
  const outline = (entry) =>
    entry.entries ? { [entry.label]: entry.entries.map(outline) } : entry.ref.slice(5);
  expect(groupRefs(refs, ['refs/heads/main', 'refs/heads/f/mine']).map(outline)).toEqual([
    'heads/main',
    'heads/f/mine',
    { 'a/b/': ['heads/a/b/1', 'heads/a/b/2'] },
    'heads/solo/x',
    { 'f/': ['heads/f/1', 'heads/f/2'] },
    { Tags: ['tags/v10', 'tags/v9'] },
    { 'Other refs': ['notes/n'] },
    { Deleted: ['heads/f/gone'] },
  ]);
});
