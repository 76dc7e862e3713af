// A federation with clients at work on one repository, and what a fault can do to it or wait for.
import { mkdirSync, writeFileSync } from 'node:fs';
import { httpClient } from '../../cluster/faults/clients.ts';
import type { Operation, Refs } from '../../cluster/faults/history.ts';
import { Workload } from '../../cluster/faults/workload.ts';
import { until, untilItWorks } from '../../cluster/servers.ts';
import type { Random } from '../../support/random.ts';
import type { Sandbox } from '../../support/sandbox.ts';
import { hex, text } from '../../support/wire-client.ts';
import {
  PROJECT,
  REGIONS,
  ROOT,
  startFederation,
  type Federation,
  type FederationOptions,
} from '../federation.ts';
import type { ForcedMove, RegionsHistory } from './checker.ts';
import type { Fault } from './faults.ts';
import { SideWorkload } from './side-workload.ts';

/** Stock git is shown no reasons, so these are the words of `home-moved`, `home-unreachable` and `region-isolated`. */
export const CHANGED_NOTHING = /nothing was changed|cannot be reached|has had no word from the root/;

const isAcknowledged = ({ kind, outcome }: Operation) => kind === 'push' && outcome === 'ok';

/** Make one with `start`, inject faults, and then call `finish`. */
export class Rig {
  readonly faults: (Fault & { start: number; end: number })[] = [];
  readonly moves: { to: string; start: number; end: number; error?: string }[] = [];
  readonly forcedMoves: ForcedMove[] = [];
  readonly kills: { region: string; start: number; end: number }[] = [];
  readonly workload: Workload;
  readonly side: SideWorkload;
  /** How long the last move took that changed the home. */
  moveMs = 800;

  private constructor(
    readonly federation: Federation,
    box: Sandbox,
    seed: number,
  ) {
    const urls = federation.nodes.map((node) => node.repo());
    this.workload = new Workload(box, urls, seed, {
      gits: 2,
      clones: 0.15,
      quietPushes: 0.3,
      backOffMs: 250,
      refusals: CHANGED_NOTHING,
    });
    this.side = new SideWorkload(box, urls, seed);
  }

  /** The first home is the root. The replicas are made by the clients' first reads. */
  static async start(box: Sandbox, seed: number, options?: FederationOptions) {
    const rig = new Rig(await startFederation(box, options), box, seed);
    await untilItWorks(() => rig.workload.create(), 60);
    await rig.workload.start();
    rig.side.start();
    await rig.recovered();
    return rig;
  }

  get network() {
    return this.federation.network;
  }

  async home(): Promise<string> {
    return (await this.federation.ask(ROOT, { placement: {} })).placement.home;
  }

  /** Sends SIGKILL to every node of a region, or to some, and returns how to start them again. */
  async kill(region: string, victims = this.federation.nodesOf(region)) {
    const nodes = victims.map((node) => node.process);
    const start = performance.now();
    await Promise.all(nodes.map((node) => node.stop('SIGKILL')));
    this.kills.push({ region, start, end: performance.now() });
    return () => Promise.all(nodes.map((node) => node.start()));
  }

  pause(region: string) {
    const pids = this.federation.nodesOf(region).map((node) => node.process.pid);
    for (const pid of pids) process.kill(pid, 'SIGSTOP');
    return () => pids.forEach((pid) => process.kill(pid, 'SIGCONT'));
  }

  async move(askedRegion: string, to: string) {
    const record: (typeof this.moves)[number] = { to, start: performance.now(), end: Infinity };
    try {
      const { moved } = await this.federation.ask(askedRegion, { move: { region: to } });
      if (moved.oldHome === moved.home) return;
      this.moveMs = Math.min(3000, Math.ceil(performance.now() - record.start));
    } catch (error) {
      record.error = `${error.code} ${error.reason}: ${error.message}`;
      this.moves.push({ ...record, end: performance.now() });
      throw error;
    }
    this.moves.push({ ...record, end: performance.now() });
  }

  moveInTheEnd(to: string) {
    return untilItWorks(() => this.move(to, to), 120);
  }

  /** A forced move needs the root. Returns a home that is not the root, and another region, which has a replica. */
  async moveAwayFromRoot(home: string, random: Random) {
    const lost = home === ROOT ? random.pick(REGIONS.slice(1)) : home;
    const heir = random.pick(REGIONS.filter((region) => region !== lost));
    await this.moveInTheEnd(lost);
    await until('the heir has a whole replica', async () => {
      const { placement } = await this.federation.ask(heir, { placement: {} });
      return placement.regions.some(({ region, role }) => region === heir && role === 'replica');
    });
    return [lost, heir];
  }

  /** Forces a move. It returns a function that reads the old home's set-aside copy, and fails until that exists. */
  async force(lost: string, heir: string) {
    const { ask, nodesOf } = this.federation;
    const lostAt = performance.now();
    // An operation that began before now may have reached the old home, so it must not also reach the new one.
    await Promise.all([this.workload.answered(), this.side.answered()]);
    let askedAt: number;
    const { moved } = await untilItWorks(() => {
      askedAt = performance.now();
      return ask(heir, { move: { region: heir, force: true } });
    }, 120);
    const version = Number(moved.cursor.version);

    return async () => {
      const { replies } = await ask(lost, { list: {} });
      const names = replies.flatMap(({ list }) => list.repositories.map(({ name }) => name));
      const name = names.find(
        (each) => each !== PROJECT && !this.forcedMoves.some((move) => move.name === each),
      );
      if (!name) throw new Error(`${lost} has set no copy aside; it lists ${names}`);
      const url = nodesOf(lost)[0].repo(name);
      const [setAside, promoted] = [await httpClient.list(url), await this.refsAt(lost, name, version)];
      this.forcedMoves.push({ lost, heir, lostAt, askedAt, version, name, setAside, promoted });
    };
  }

  /** The refs at a version, by the ref history of a repository. */
  private async refsAt(region: string, repository: string, version: number) {
    const refs: Refs = {};
    for (const name of Object.keys(this.workload.initial)) {
      const request = { history: { name: Buffer.from(name), atMost: version, limit: 1 } };
      const [entry] = (await this.federation.ask(region, request, repository)).history.entries;
      refs[text(entry.name)] = hex(entry.newId);
    }
    return refs;
  }

  /** Waits until `count` operations that start from now on, at one of `nodes`, have ended as wanted. */
  private async awaitOperations(
    what: string,
    nodes: number[],
    count: number,
    isWanted: (each: Operation) => boolean,
  ) {
    const now = performance.now();
    const { operations } = this.workload;
    const from = operations.length;
    const matches = (each: Operation) => each.start > now && nodes.includes(each.node) && isWanted(each);
    await until(what, () => operations.slice(from).filter(matches).length >= count, 120);
  }

  private numbersOf(region: string) {
    return this.federation.nodes.flatMap((node, at) => (node.region === region ? [at] : []));
  }

  pushedThrough(region: string) {
    return this.awaitOperations(`${region} has taken pushes`, this.numbersOf(region), 2, isAcknowledged);
  }

  readThrough(region: string) {
    const isRead = ({ kind, saw }: Operation) => kind !== 'push' && saw !== undefined;
    return this.awaitOperations(`${region} has served a read`, this.numbersOf(region), 1, isRead);
  }

  /** Waits until a region has answered some pushes, in any way. */
  askedThrough(region: string) {
    const isPush = ({ kind }: Operation) => kind === 'push';
    return this.awaitOperations(`${region} has answered pushes`, this.numbersOf(region), 2, isPush);
  }

  async recovered() {
    const waits = this.federation.nodes.map(({ region }, at) =>
      this.awaitOperations(`node ${at} in ${region} takes pushes`, [at], 1, isAcknowledged),
    );
    await Promise.all(waits);
  }

  /** Stops the clients, and returns their history. */
  async finish(): Promise<RegionsHistory> {
    await Promise.all([this.workload.stop(), this.side.stop()]);
    const { initial, operations } = this.workload;
    const final = await untilItWorks(() => httpClient.list(this.federation.nodes[0].repo()), 60);
    return { initial, operations, final, forcedMoves: this.forcedMoves };
  }

  /** Writes all that has happened so far, and the nodes' logs. */
  save(folder: string) {
    const { faults, moves, forcedMoves, side } = this;
    const { initial, operations } = this.workload;
    const clock = performance.timeOrigin;
    const all = { clock, faults, moves, forcedMoves, initial, operations, sideOperations: side.operations };
    mkdirSync(folder, { recursive: true });
    writeFileSync(`${folder}/history.json`, JSON.stringify(all));
    for (const [at, { region, process }] of this.federation.nodes.entries())
      writeFileSync(`${folder}/node-${at}-${region}.log`, process.log);
  }
}
