export { clusterUrl, notClusterUrl, repositoryName, withoutCredentials } from './git-url.ts';
