/** Who may read over HTTP: a bearer token opens every file, and a signed URL opens one for a while. */
import { createHmac, timingSafeEqual } from "node:crypto";
import { HOUR, toSeconds } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { sha256 } from "../../platform/hash.ts";

const MIN_TOKEN_LENGTH = 16;

export interface SignOptions {
  /** The handler's token. Changing it ends every URL that was signed with it. */
  token: string;
  /** Where the handler answers, such as `http://127.0.0.1:7410` or `/media`. */
  base?: string | undefined;
  /** Defaults to an hour from now. */
  expires?: Date | undefined;
}

export function assertToken(token: string): void {
  if (typeof token === "string" && token.length >= MIN_TOKEN_LENGTH && /^[!-~]+$/.test(token)) return;
  throw new LeaseholdError(
    "USAGE",
    `A token is at least ${MIN_TOKEN_LENGTH} ASCII characters, with no space.`,
    {
      remedy: "`leasehold files keygen -o FILE` makes a good one.",
    },
  );
}

function signature(token: string, name: string, expires: string): string {
  return createHmac("sha256", token).update(`leasehold:file-url:v1\n${expires}\n${name}`).digest("base64url");
}

function same(given: string, expected: string): boolean {
  return timingSafeEqual(Buffer.from(sha256(given)), Buffer.from(sha256(expected)));
}

/** A URL for one file that needs no header, as a `<video>` element requires. */
export function signFileUrl(name: string, { token, base = "", expires }: SignOptions): string {
  assertToken(token);
  const until = String(toSeconds(expires?.getTime() ?? Date.now() + HOUR));
  // A browser would drop these parts, and then ask for a name that was not signed.
  const parts = name.split("/").filter((part) => part !== "" && part !== ".");
  const query = `expires=${until}&signature=${signature(token, parts.join("/"), until)}`;
  return `${base.replace(/\/$/, "")}/${parts.map(encodeURIComponent).join("/")}?${query}`;
}

export function hasToken(token: string, authorization = ""): boolean {
  return same(/^Bearer +(\S+)$/i.exec(authorization)?.[1] ?? "", token);
}

export function isSigned(token: string, name: string, query: URLSearchParams): boolean {
  const expires = query.get("expires") ?? "";
  const current = /^\d{1,15}$/.test(expires) && toSeconds(Date.now()) < Number(expires);
  return current && same(query.get("signature") ?? "", signature(token, name, expires));
}
