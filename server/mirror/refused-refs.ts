import { shown } from '../../shared/bytes.ts';
import { count } from '../../shared/format.ts';
import type { ObjectId } from '../../shared/git/object.ts';
import type { RefName } from '../../shared/git/ref-name.ts';
import type { RefUpdate } from '../repository/ref-transaction.ts';

/** A description names this many refs. */
const MAX_NAMED = 5;

/**
 * The refs of one mirror that its last sync has refused. Finding them may take many downloads, so later syncs leave
 * them out until they move or an admin accepts other objects. This is only in memory, so a restart tries them again.
 */
export class RefusedRefs {
  private readonly refs = new Map<RefName, { id: ObjectId; cause: string; lasting: boolean }>();
  private accepted = '';

  /** Forgets each ref that no longer needs the same update, or that is worth another attempt. */
  keepOnly(updates: RefUpdate[], accepted: readonly ObjectId[]): void {
    if (this.accepted !== accepted.join()) this.refs.clear();
    this.accepted = accepted.join();
    const wanted = new Map(updates.map(({ name, newId }) => [name, newId]));
    for (const [name, { id, lasting }] of this.refs)
      if (!lasting || wanted.get(name) !== id) this.refs.delete(name);
  }

  has(name: RefName): boolean {
    return this.refs.has(name);
  }

  /** A `lasting` cause is in the ref's own history, so the same update would be refused again. */
  add({ name, newId }: RefUpdate, cause: string, lasting: boolean): void {
    this.refs.set(name, { id: newId, cause, lasting });
  }

  /** Names the refs, with the first one's cause. It is empty if there are none. */
  describe(): string {
    const [first] = this.refs.values();
    if (!first) return '';
    const names = [...this.refs.keys()].slice(0, MAX_NAMED).map((name) => shown(name));
    const others = this.refs.size > MAX_NAMED ? ` and ${count(this.refs.size - MAX_NAMED, 'other ref')}` : '';
    return `${names.join(', ')}${others} cannot follow the upstream: ${first.cause}`;
  }
}
