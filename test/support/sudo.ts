import { chownSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished, vi } from "vitest";

/** Makes this process appear to be root, and `directory` belong to another user, for the rest of the test. */
export function asRootIn(directory: string): void {
  if (process.getuid?.() === 0) {
    for (const name of readdirSync(directory, { recursive: true }))
      chownSync(join(directory, `${name}`), 1234, 1234);
  }
  const spy = vi.spyOn(process, "getuid").mockReturnValue(0);
  onTestFinished(() => spy.mockRestore());
}
