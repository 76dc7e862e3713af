import { Keyring } from '../../../server/backend/keyring.ts';
import { EncryptedChunkStore } from '../../../server/backend/encrypted-chunk-store.ts';
import { FileChunkStore } from '../../../server/backend/files/chunk-store.ts';
import { LmdbMetadataStore } from '../../../server/backend/lmdb/metadata-store.ts';
import { sandbox } from '../../support/sandbox.ts';
import { chunkStoreContract } from './chunk-contract.ts';
import { metadataStoreContract } from './metadata-contract.ts';

metadataStoreContract('LMDB', async () => {
  const directory = sandbox().path('new/meta.d');
  return () => LmdbMetadataStore.open(directory);
});

chunkStoreContract('A directory', async () => {
  const directory = sandbox().path('new/chunks');
  return () => FileChunkStore.open(directory);
});

chunkStoreContract('An encrypted directory', async () => {
  const directory = sandbox().path('chunks');
  return async () =>
    new EncryptedChunkStore(await FileChunkStore.open(directory), new Keyring([Buffer.alloc(32, 7)]));
});
