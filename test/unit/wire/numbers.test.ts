import { expect, test } from 'vitest';
import { stored } from '../../../server/backend/records.ts';
import { wire } from '../../../shared/rpc/messages.ts';

test.each([0, 1, 2 ** 40 + 1])(
  'a 64-bit field of %i is decoded as that number, also by default',
  (version) => {
    const fields = version ? { version } : {};
    expect(stored.Manifest.decode(stored.Manifest.encode(fields).finish()).version).toBe(version);
    expect(wire.Cursor.decode(wire.Cursor.encode(fields).finish()).version).toBe(version);
  },
);
