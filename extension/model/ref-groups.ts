// Sorts refs into folders by the prefixes of their names. Each folder takes the place of its first ref.
import { BRANCHES, TAGS } from '../../shared/git/ref-name.ts';
import type { ListedRef } from './ref-history.ts';

export interface RefGroup {
  kind: 'folder' | 'tags' | 'deleted';
  label: string;
  /** The start of the full names that its entries' labels leave out. */
  prefix: string;
  /** All the refs in it, at any depth. */
  refs: ListedRef[];
  entries: RefEntry[];
}

export type RefEntry = ListedRef | RefGroup;

/** Making a collator takes about 10 ms, which activation must not pay. */
let collator: Intl.Collator | undefined;
const byName = (a: string, b: string): number =>
  (collator ??= new Intl.Collator('en', { numeric: true })).compare(a, b);

/** Gives the branches, with those that are `pinned` outside any folder, then tags, other refs and deleted ones. */
export function groupRefs(refs: ListedRef[], pinned: (string | undefined)[] = []): RefEntry[] {
  const existing = refs.filter(({ id }) => id);
  const branches = existing.filter(({ ref }) => ref.startsWith(BRANCHES));
  const first = branches.filter(({ ref }) => pinned.includes(ref));
  const rest = branches.filter((branch) => !first.includes(branch));
  // Tags are usually versions, of which the highest matters most.
  const tags = existing
    .filter(({ ref }) => ref.startsWith(TAGS))
    .sort((a, b) => (b.latest?.version ?? 0) - (a.latest?.version ?? 0) || byName(b.ref, a.ref));
  const others = existing.filter(({ ref }) => !ref.startsWith(BRANCHES) && !ref.startsWith(TAGS));
  const deleted = refs.filter(({ id }) => !id);
  const groups: RefGroup[] = [
    { kind: 'tags', label: 'Tags', prefix: TAGS, refs: tags, entries: byPrefix(tags, TAGS) },
    {
      kind: 'folder',
      label: 'Other refs',
      prefix: 'refs/',
      refs: others,
      entries: byPrefix(others, 'refs/'),
    },
    { kind: 'deleted', label: 'Deleted', prefix: '', refs: deleted, entries: deleted },
  ];
  return [...first, ...byPrefix(rest, BRANCHES), ...groups.filter((group) => group.refs.length > 0)];
}

/** Makes a folder for each part of a name, after `prefix`, that several refs share. */
function byPrefix(refs: ListedRef[], prefix: string): RefEntry[] {
  const folders = new Map<string, ListedRef[]>();
  for (const listed of refs) {
    const name = listed.ref.slice(0, listed.ref.indexOf('/', prefix.length) + 1) || listed.ref;
    if (!folders.get(name)?.push(listed)) folders.set(name, [listed]);
  }
  return [...folders].map(([name, members]): RefEntry => {
    if (members.length === 1) return members[0];
    const entries = byPrefix(members, name);
    const [only] = entries;
    // A folder that holds just one folder shares its row, as in the Explorer.
    const inner = entries.length === 1 && 'entries' in only ? only : { prefix: name, entries };
    return { ...inner, kind: 'folder', label: inner.prefix.slice(prefix.length), refs: members };
  });
}
