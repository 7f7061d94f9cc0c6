import { hasCode, LeaseholdError } from "../../platform/errors.ts";
import { isHttpUrl } from "../../platform/settings/kinds.ts";
import { accountNamedIn } from "../../protocol/snapshots.ts";
import type { MaybePromise } from "../options.ts";
import { type Post, postTo } from "../remote.ts";
import type { System } from "../system.ts";

export interface ServerOptions {
  /** The Leasehold server's URL. */
  server?: string | undefined;
  /** An account token. Without one, the store stays with the account that last signed in, if any did. */
  token?: string | undefined;
  /** Returns a new token for the same account. It is called when there is no token or it has expired. */
  refreshToken?(): MaybePromise<string>;
}

export function accountOf(token: string): string {
  const account = accountNamedIn(String(token).trim());
  if (account !== undefined) return account;
  throw new LeaseholdError("ACCOUNT_TOKEN_INVALID", "That is not an account token.", {
    remedy: "Use the whole of what `leasehold account token ID` prints.",
  });
}

/** Sends requests to the server as one account, and refreshes its token when needed. */
export class Credentials {
  readonly account: string;
  #system: System;
  #options: ServerOptions;
  #token: string | undefined;

  constructor(system: System, account: string, options: ServerOptions) {
    if (options.server !== undefined && !isHttpUrl(options.server)) {
      throw new LeaseholdError("USAGE", "The server's address must be an http:// or https:// URL.");
    }
    this.account = account;
    this.#system = system;
    this.#options = options;
    this.#token = options.token?.trim();
  }

  get usable(): boolean {
    return Boolean(this.#options.server && this.account && (this.#token || this.#options.refreshToken));
  }

  createPost(signal: AbortSignal): Post {
    const { server, refreshToken } = this.#options;
    if (!server || !this.usable) {
      throw new LeaseholdError(
        "NOT_SIGNED_IN",
        `Syncing needs ${server ? "an account token" : "a server"}.`,
        {
          remedy: "Give a server and a token. The command takes --server URL and LEASEHOLD_ACCOUNT_TOKEN.",
        },
      );
    }
    return async (...request) => {
      try {
        if (this.#token) return await postTo(this.#system, server, this.#token, signal)(...request);
      } catch (error) {
        if (!refreshToken || !hasCode(error, "ACCOUNT_TOKEN_EXPIRED")) throw error;
      }
      return postTo(this.#system, server, await this.#refresh(), signal)(...request);
    };
  }

  async #refresh(): Promise<string> {
    const token = String(await this.#options.refreshToken?.()).trim();
    if (accountOf(token) !== this.account) {
      throw new LeaseholdError("ACCOUNT_TOKEN_INVALID", "The refreshed token is for another account.", {
        remedy: "Call signIn() to change accounts.",
      });
    }
    this.#token = token;
    return token;
  }
}
