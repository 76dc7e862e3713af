import { hashAlgorithm } from '../../shared/git/object-id.ts';
import type { Call } from '../../shared/rpc/call.ts';
import type { wire } from '../../shared/rpc/messages.ts';
import { createRepository, listRepositories, renameRepository } from '../repository/catalog.ts';
import { repositoryName } from '../repository/name-index.ts';
import { protectRefs } from '../repository/protect.ts';
import type { Visit } from '../service/visit.ts';

const NAMES_PER_PAGE = 500;

export async function serveCreate(visit: Visit, { objectFormat }: wire.CreateRequest): Promise<void> {
  const hash = hashAlgorithm(objectFormat || 'sha1');
  const seen = (await visit.find()) ?? visit.repository.emptySnapshot(hash);
  await createRepository(visit.repository, seen);
}

export async function serveRename(visit: Visit, request: wire.RenameRequest): Promise<void> {
  const { name, caller } = visit.arrival;
  const newName = (visit.details.newName = repositoryName(request.newName));
  caller.require('admin', newName);
  await renameRepository(visit.services.meta, name, newName);
}

export async function serveList(
  call: Call,
  { services, arrival }: Visit,
  { prefix }: wire.ListRequest,
): Promise<void> {
  const repositories: wire.RepositorySummary.$Properties[] = [];
  for await (const each of listRepositories(services.meta, prefix, (name) =>
    arrival.caller.may('read', name),
  )) {
    call.signal.throwIfAborted();
    if (repositories.push(each) === NAMES_PER_PAGE)
      await call.reply({ list: { repositories: repositories.splice(0) } });
  }
  await call.reply({ list: { repositories } });
}

export async function serveProtect(call: Call, visit: Visit, request: wire.ProtectRequest): Promise<void> {
  const seen = await visit.snapshot();
  const patterns = (visit.details.patterns = [...(await protectRefs(visit.repository, seen, request))]);
  await call.reply({ protectedRefs: { patterns } });
}
