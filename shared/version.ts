declare const GIT_DHT_VERSION: string | undefined;

/** The package version, filled in by the bundler. */
export const VERSION: string = typeof GIT_DHT_VERSION === 'string' ? GIT_DHT_VERSION : '0.0.0';
