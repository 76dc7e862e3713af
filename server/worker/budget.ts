class OverBudget extends Error {}

/** How much work may be done on the event loop before the job is started again in a worker. */
export class Budget {
  constructor(private left: number) {}

  spend(amount: number): void {
    this.left -= amount;
    if (this.left < 0) throw new OverBudget();
  }
}

export const UNLIMITED = new Budget(Infinity);

/** Runs `small` under a budget, and `large` instead if that runs out. `small` must have no side effects. */
export async function withinBudget<T>(
  amount: number,
  small: (budget: Budget) => Promise<T>,
  large: () => Promise<T>,
): Promise<T> {
  try {
    return await small(new Budget(amount));
  } catch (error) {
    if (error instanceof OverBudget) return large();
    throw error;
  }
}
