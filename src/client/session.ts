import { MAX_TOKEN_LENGTH, refusal, type Validation } from "../protocol/token.ts";
import type { Answer } from "./answer.ts";
import { callOver } from "./call.ts";
import { assertPackageName, Checker } from "./checker.ts";
import { type AgentOptions, targetOf } from "./target.ts";

/** A connection for a program that checks often. An idle one does not keep the process alive. */
export interface Session {
  /** The answer of this moment, which may be `connecting`. A lost connection is made again. */
  check(name: string): Promise<Answer>;
  /** Checks a token offline. With `name`, it must be for that package. Throws if no agent answers. */
  validate(token: string, name?: string): Promise<Validation>;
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
    async validate(token, name) {
      if (typeof token !== "string" || token.length > MAX_TOKEN_LENGTH) return refusal("malformed");
      return (await callOver(checker.connect(), "VALIDATE", {
        token,
        package: name,
      })) as unknown as Validation;
    },
    close: () => checker.close(),
  };
}

export interface ValidateOptions extends AgentOptions {
  /** If given, the token must be for this package. */
  package?: string | undefined;
}

/** Checks one token, offline. Throws if no agent answers. */
export async function validate(token: string, options: ValidateOptions): Promise<Validation> {
  const session = connect(options);
  try {
    return await session.validate(token, options.package);
  } finally {
    session.close();
  }
}
