import { SECOND } from "../platform/duration.ts";
import { ERROR_CODES } from "../platform/error-codes.ts";
import { type ErrorBody, LeaseholdError } from "../platform/errors.ts";
import { parseObject } from "../platform/json.ts";
import { MAX_MESSAGE_BYTES } from "../protocol/snapshots.ts";
import { type HttpResponse, urlOf } from "../transport/transport.ts";
import type { System } from "./system.ts";

const MAX_WAITS = 3;
const LONGEST_WAIT = 10 * SECOND;

/** Sends one request with an account token. `parse` returns undefined if the reply has the wrong form. */
export type Post = <Reply>(
  path: string,
  body: object,
  parse: (text: string) => Reply | undefined,
) => Promise<Reply>;

export function postTo(system: System, server: string, token: string, signal: AbortSignal): Post {
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
  return async (path, body, parse) => {
    const request = {
      url: urlOf(server, path),
      headers,
      body: JSON.stringify(body),
      limit: MAX_MESSAGE_BYTES,
      signal,
    };
    for (let waits = 0; ; waits++) {
      const response = await system.transport({ ...request, method: "POST" });
      const reply = response.status === 200 ? parse(response.body) : undefined;
      if (reply !== undefined) return reply;
      const wait = Number(response.headers["retry-after"]) * SECOND;
      if (response.status !== 429 || waits === MAX_WAITS || !(wait <= LONGEST_WAIT))
        throw errorFromResponse(response);
      await system.sleep(wait);
    }
  };
}

function errorFromResponse({ status, body }: HttpResponse): LeaseholdError {
  const { code, error, remedy = "" } = parseObject(body) ?? {};
  const ours = typeof code === "string" && Object.hasOwn(ERROR_CODES, code);
  if (status >= 400 && ours && typeof error === "string" && typeof remedy === "string") {
    return LeaseholdError.fromJSON({ code, error, remedy: remedy || undefined } as ErrorBody);
  }
  return new LeaseholdError("BAD_REPLY", `The answer, with status ${status}, is not a Leasehold server's.`, {
    remedy: "Check the server's address, and sign in to the network if it asks.",
  });
}
