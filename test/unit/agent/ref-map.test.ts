import { expect, test } from 'vitest';
import { RefMap } from '../../../agent/remote/ref-map.ts';
import { Random } from '../../support/random.ts';

test('every version agrees with a plain map, across small changes and their merges', () => {
  const random = new Random('ref map');
  const name = () => `refs/${random.pick(['heads', 'heads-old', 'tags'])}/${random.below(1200)}`;
  const id = () => `id-${random.below(3000)}`;
  const ref = () => (random.chance(0.2) ? { id: id(), peeled: id() } : { id: id() });
  let model = new Map(Array.from({ length: 3000 }, () => [name(), ref()]));
  let map = RefMap.of(model);
  const versions = [];
  while (versions.length < 40) {
    const changes = new Map([name(), name()].map((each) => [each, random.chance(0.4) ? undefined : ref()]));
    map = map.with(changes);
    model = new Map([...new Map([...model, ...changes])].filter(([, value]) => value));
    versions.push({ map, model });
  }

  for (const { map, model } of versions) {
    expect(map.size).toBe(model.size);
    for (const prefix of ['', 'refs/heads/', 'refs/heads/11', 'refs/notes/', 'z']) {
      const names = [...model.keys()].filter((each) => each.startsWith(prefix)).sort();
      expect(JSON.stringify([...map.entries(prefix)])).toBe(
        JSON.stringify(names.map((each) => [each, model.get(each)])),
      );
    }
    const tips = new Set([...model.values()].flatMap(Object.values));
    const other = random.pick(versions);
    const differing = [...new Set([...model.keys(), ...other.model.keys()])].filter(
      (each) => model.get(each)?.id !== other.model.get(each)?.id,
    );
    expect(map.differencesFrom(other.map).sort()).toEqual(differing.sort());
    expect(map.tips().sort().join()).toBe([...tips].sort().join());
  }
});
