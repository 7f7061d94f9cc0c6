/**
 * Access control for the HTTP handler. A bearer token allows every file. A signed URL allows one file until
 * it expires.
 */
import { createHmac, timingSafeEqual } from "node:crypto";
import { HOUR, toSeconds } from "../../platform/duration.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { sha256 } from "../../platform/hash.ts";

const MIN_TOKEN_LENGTH = 16;

export interface SignOptions {
  /** The handler's token. Changing it invalidates every URL that was signed with it. */
  token: string;
  /** The handler's base URL or path, such as `http://127.0.0.1:7410` or `/media`. */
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

/**
 * Returns an expiring URL for one file. It needs no `Authorization` header, so a `<video>` element can use
 * it.
 *
 * @param name A path relative to the store's root.
 * @param options The handler's token, its base URL, and the expiry time.
 * @throws `USAGE` if the token is not at least 16 printable ASCII characters without spaces.
 * @example
 * const url = signFileUrl("videos/intro.mp4", { token, base: "/media" });
 */
export function signFileUrl(name: string, { token, base = "", expires }: SignOptions): string {
  assertToken(token);
  const until = String(toSeconds(expires?.getTime() ?? Date.now() + HOUR));
  // Remove empty and "." segments before signing. A browser would drop them, and request a name that was not
  // signed.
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
