/** What stands behind a store, for health reports. */
export interface Engine {
  readonly name: string;
  /** How many copies of the data it keeps. */
  readonly copies: number;
}
