import type { Answer } from "./answer.ts";
import { assertPackageName, Checker } from "./checker.ts";
import { type AgentOptions, targetOf } from "./target.ts";

/** A connection for a program that checks often. An idle one does not keep the process alive. */
export interface Session {
  /** The answer of this moment, which may be `connecting`. A lost connection is made again. */
  check(name: string): Promise<Answer>;
  close(): void;
}

export function connect(options: AgentOptions): Session {
  const checker = new Checker(targetOf(options));
  checker.connect();
  return {
    check: (name) =>
      new Promise((resolve) => {
        assertPackageName(name);
        checker.ask("CHECK", name, resolve);
      }),
    close: () => checker.close(),
  };
}
