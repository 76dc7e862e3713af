/**
 * Starts the attempts in order, each when one has failed or `staggerMs` after the last, and gives the first
 * result. It fails with a final error at once, and otherwise with an AggregateError in the attempts' order.
 */
export function firstSuccess<T>(
  attempts: (() => Promise<T>)[],
  staggerMs: number,
  isFinal: (error: unknown) => boolean,
): Promise<T> {
  const errors: unknown[] = [];
  let [started, failed, over] = [0, 0, false];
  let timer: NodeJS.Timeout | undefined;
  return new Promise<T>((resolve, reject) => {
    const next = (): void => {
      clearTimeout(timer);
      if (over || started === attempts.length) return;
      const place = started++;
      timer = setTimeout(next, staggerMs);
      attempts[place]().then(resolve, (error: Error) => {
        errors[place] = error;
        if (isFinal(error)) reject(error);
        else if (++failed === attempts.length) reject(new AggregateError(errors));
        else next();
      });
    };
    next();
  }).finally(() => {
    over = true;
    clearTimeout(timer);
  });
}
