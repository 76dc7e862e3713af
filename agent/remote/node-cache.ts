import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { pathKey } from '../client/paths.ts';
import { readJson, writeJson } from '../state/json-file.ts';

export interface CachedNode {
  locator: string;
  name: string;
  region: string;
  /** A multiaddr. */
  address: string;
  latencyMs?: number;
}

function isCachedNode(value: Partial<CachedNode> | null): value is CachedNode {
  const texts = [value?.locator, value?.name, value?.region, value?.address];
  return texts.every((text) => typeof text === 'string') && Number.isFinite(value?.latencyMs ?? 0);
}

/** The nodes behind one host, as last listed. Whatever goes wrong with it, the host is still there to ask. */
export class NodeCache {
  private readonly folder: string;
  private readonly path: string;

  constructor(
    home: string,
    private readonly origin: string,
  ) {
    this.folder = join(home, 'nodes/v1');
    this.path = join(this.folder, `${pathKey(origin)}.json`);
  }

  read(): CachedNode[] {
    const { origin, nodes } = readJson(this.path) ?? {};
    return origin === this.origin && Array.isArray(nodes) ? nodes.filter(isCachedNode) : [];
  }

  write(nodes: CachedNode[]): void {
    try {
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      writeJson(this.path, { origin: this.origin, nodes });
    } catch {
      // The next agent begins at the host.
    }
  }
}
