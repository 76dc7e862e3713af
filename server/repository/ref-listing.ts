import type { RefName } from '../../shared/git/ref-name.ts';
import type { RefRecord, RefValue } from '../../shared/reftable/records.ts';
import type { ReftableStack } from '../../shared/reftable/stack.ts';

/**
 * Lists by name the refs that start with any of `prefixes`, or all refs if there are no prefixes. With `since` it
 * lists only those that were written or deleted after that version.
 */
export function* listRefs(
  refs: ReftableStack,
  prefixes: readonly RefName[],
  since?: number,
): Generator<RefRecord> {
  let covering: RefName | undefined;
  for (const prefix of prefixes.length === 0 ? [''] : prefixes.toSorted()) {
    if (covering !== undefined && prefix.startsWith(covering)) continue;
    covering = prefix;
    yield* since === undefined ? refs.scan(prefix) : refs.changedSince(since, prefix);
  }
}

/** The object that a ref's value names. A symbolic ref is followed. */
export function resolveRef(
  refs: ReftableStack,
  value: RefValue | undefined,
): Extract<RefValue, { kind: 'id' }> | undefined {
  const final = value?.kind === 'symref' ? refs.get(value.target)?.value : value;
  return final?.kind === 'id' ? final : undefined;
}
