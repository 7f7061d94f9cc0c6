import type { JsonObject } from "../platform/json.ts";
import type { Trust } from "../protocol/envelope.ts";
import { MAX_TOKEN_LENGTH, openTokenGrant, refusal, type Validation } from "../protocol/token.ts";
import type { Answer } from "./answer.ts";
import { callOver } from "./call.ts";
import { assertPackageName, Checker } from "./checker.ts";
import { badReply } from "./connection.ts";
import { type AgentOptions, targetOf } from "./target.ts";

/** A connection for a program that checks often. An idle one does not keep the process alive. */
export interface Session {
  /** The answer of this moment, which may be `connecting`. A lost connection is made again. */
  check(name: string): Promise<Answer>;
  /** Checks a token offline. With `name`, it must be for that package. Throws if no agent answers. */
  validate(token: string, name?: string): Promise<Validation>;
  close(): void;
}

export interface SessionOptions extends AgentOptions {
  /**
   * Verifies the vendor's signature on each valid token here too, so that an impostor agent cannot invent
   * claims. It doubles the cost of a token. By default false for `connect`, and true for `validate`.
   */
  proveTokens?: boolean | undefined;
}

export function connect(options: SessionOptions): Session {
  const target = targetOf(options);
  // Wrong settings throw now. Connecting waits for a request, because the agent sends a silent client away.
  target.locate();
  const checker = new Checker(target);
  const prove = options.proveTokens ? true : undefined;
  return {
    check: (name) =>
      new Promise((resolve) => {
        assertPackageName(name);
        checker.ask("CHECK", name, resolve);
      }),
    async validate(token, name) {
      if (typeof token !== "string" || token.length > MAX_TOKEN_LENGTH) return refusal("malformed");
      const result = await callOver(checker.connect(), "VALIDATE", { token, package: name, prove });
      return prove && result.valid ? proven(result, name, target.vendor) : (result as Validation);
    },
    close: () => checker.close(),
  };
}

function proven({ proof }: JsonObject, name: string | undefined, vendor: Trust): Validation {
  const grant = openTokenGrant(proof, vendor);
  if (grant && grant.package === (name ?? grant.package)) return { valid: true, reason: "valid", ...grant };
  throw badReply("it accepts a token that this vendor did not sign for the package");
}

export interface ValidateOptions extends SessionOptions {
  /** If given, the token must be for this package. */
  package?: string | undefined;
}

/** Checks one token, offline. Throws if no agent answers. */
export async function validate(token: string, options: ValidateOptions): Promise<Validation> {
  const session = connect({ ...options, proveTokens: options?.proveTokens ?? true });
  try {
    return await session.validate(token, options.package);
  } finally {
    session.close();
  }
}
