import { inflateSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { compact } from '../../../shared/reftable/compaction.ts';
import { readLayout } from '../../../shared/reftable/layout.ts';
import { Reftable } from '../../../shared/reftable/reader.ts';
import { ReftableStack } from '../../../shared/reftable/stack.ts';
import { writeReftable } from '../../../shared/reftable/writer.ts';
import { fixtureFile, FIXTURES, fixtureTables } from './fixtures.ts';

function listRefs(stack: ReftableStack) {
  return [...stack.scan()]
    .map(({ name, value }) => {
      if (value.kind === 'symref') return `${name} -> ${value.target}\n`;
      if (value.kind === 'deleted') return `${name} is deleted\n`;
      return `${value.id} ${name}\n${value.peeled ? `${value.peeled} ${name}^{}\n` : ''}`;
    })
    .join('');
}

function listMainLog(stack: ReftableStack) {
  return [...stack.log('refs/heads/main')]
    .map(({ entry: { newId, committer, email, time, zoneMinutes, message } }) => {
      const hhmm = new Date(Math.abs(zoneMinutes) * 60_000).toISOString().slice(11, 16).replace(':', '');
      return `${newId} ${committer} <${email}> main@{${time} ${zoneMinutes < 0 ? '-' : '+'}${hhmm}} ${message}\n`;
    })
    .join('');
}

describe.each(FIXTURES)('%s', (fixture) => {
  const tables = fixtureTables(fixture).map((bytes) => new Reftable(bytes));
  const stack = new ReftableStack(tables);
  const compacted = new ReftableStack([new Reftable(compact(tables))]);

  test('lists what git lists, before and after compaction', () => {
    for (const view of [stack, compacted]) {
      expect(listRefs(view)).toBe(fixtureFile(fixture, 'expected-refs.txt').toString('latin1'));
      expect(listMainLog(view)).toBe(fixtureFile(fixture, 'expected-log-main.txt').toString('latin1'));
    }
  });

  test('finds every ref and its log by seeking', () => {
    const history = [...compacted.tables[0].logs()];
    expect(history.length).toBeGreaterThan(2);
    for (const ref of stack.scan()) {
      expect(stack.get(ref.name)).toEqual(ref);
      expect(stack.get(`${ref.name}!`)).toBeUndefined();
      expect([...stack.log(ref.name)]).toEqual(history.filter(({ name }) => name === ref.name));
    }
  });
});

test.each(['stack-sha1', 'stack-sha256'])('%s is written back as git wrote it', (fixture) => {
  // Deflated bytes depend on the zlib in use, so logs are compared inflated.
  const blocks = (bytes: Buffer) => {
    const { refs, logs, headerBytes } = readLayout(bytes);
    const deflated = logs && bytes.subarray((logs.start || headerBytes) + 4, logs.end);
    return [refs && bytes.subarray(headerBytes, refs.end), deflated && inflateSync(deflated)];
  };
  // Git restarts wherever a key shares nothing with the one before, as after HEAD in the first table.
  for (const bytes of fixtureTables(fixture).slice(1)) {
    const table = new Reftable(bytes);
    const { hash, minUpdateIndex, maxUpdateIndex } = table;
    const ours = writeReftable({
      hash,
      minUpdateIndex,
      maxUpdateIndex,
      refs: table.refs(),
      logs: table.logs(),
    });
    expect(blocks(ours)).toEqual(blocks(bytes));
  }
});
