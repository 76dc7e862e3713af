// The flags of `serve` that make a node part of a federation.
import { InvalidArgumentError, type Command } from 'commander';
import { resolve } from 'node:path';
import { isPeerAddress, toPeerAddress, type HostPort } from '../peers/addresses.ts';
import { readCertificateFile } from '../peers/certificate-file.ts';
import type { PeerSettings } from '../peers/overlay.ts';
import { invalidSetting } from './stores.ts';
import { hostAndPort } from './values.ts';

const parseHostPort = hostAndPort('0.0.0.0:7411');

export interface PeerFlags {
  peerCert?: string;
  peerListen?: HostPort;
  peerAdvertise?: HostPort;
  seed?: string[];
  lan?: boolean;
}

export function addPeerOptions(command: Command): void {
  command
    .option('--peer-cert <file>', 'join a federation of regions, with this file from "ca issue"')
    .option('--peer-listen <host:port>', "where the federation's other nodes connect", parseHostPort)
    .option(
      '--peer-advertise <host:port>',
      'where they reach that port, if the address is translated',
      parseAdvertised,
    )
    .option('--seed <multiaddr>', 'a node to join through, as its "peering at" shows; repeatable', parseSeed)
    .option('--lan', 'find nodes on the local network, and be found there, by multicast DNS');
}

export async function peerSettings(flags: PeerFlags): Promise<PeerSettings | undefined> {
  const { peerCert, peerListen: listen, peerAdvertise: advertise, seed: seeds, lan } = flags;
  if (peerCert === undefined) {
    const others = { '--peer-listen': listen, '--peer-advertise': advertise, '--seed': seeds, '--lan': lan };
    const [given] = Object.entries(others).find(([, value]) => value) ?? [];
    if (given) throw invalidSetting(`${given} needs --peer-cert; make its file with "git-dht-node ca issue"`);
    return undefined;
  }
  if (!listen) throw invalidSetting('--peer-cert needs --peer-listen, such as 0.0.0.0:7411');
  const path = resolve(peerCert);
  const file = await readCertificateFile(path);
  const { region, rootRegion, authority } = file.info;
  return {
    region,
    rootRegion,
    authority,
    async start(context) {
      const { Network } = await import('../peers/network.ts');
      return Network.start({ path, file, listen, advertise, seeds: seeds ?? [], lan: lan ?? false }, context);
    },
  };
}

function parseAdvertised(text: string): HostPort {
  const address = parseHostPort(text);
  if (isPeerAddress(toPeerAddress(address)) && !['0.0.0.0', '::'].includes(address.host)) return address;
  throw new InvalidArgumentError(
    'Use a host and port that other nodes can reach, such as eu.example.com:7411.',
  );
}

function parseSeed(text: string, earlier: string[] = []): string[] {
  if (isPeerAddress(text) && !/\/p2p\/(?!12D3KooW[1-9A-HJ-NP-Za-km-z]{44}$)/.test(text))
    return [...earlier, text];
  throw new InvalidArgumentError(
    'Use what a node prints after "peering at", or an address such as /dns/eu.example.com/tcp/7411.',
  );
}
