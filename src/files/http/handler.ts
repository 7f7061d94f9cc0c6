/** Serves a store's plaintext over HTTP, by range, so that a browser can seek in a video. */
import type { IncomingMessage, ServerResponse } from "node:http";
import { extname } from "node:path";
import { pipeline } from "node:stream/promises";
import type { EncryptedFile } from "../../lxenc/reader.ts";
import { hasCode, type LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import type { FileStore } from "../store/store.ts";
import { assertToken, hasToken, isSigned } from "./access.ts";

export interface HandlerOptions {
  /**
   * Allows requests with `Authorization: Bearer TOKEN`, and URLs that `signFileUrl` signed with this token.
   */
  token?: string | undefined;
  /** Allows a request by your own rule, such as a session check. Either this or `token` is required. */
  authorize?: ((request: IncomingMessage, name: string) => boolean | Promise<boolean>) | undefined;
  /** The start of the path that is not part of a file's name, such as `/media`. */
  prefix?: string | undefined;
  /** Called when a request fails for a reason other than a missing file, such as damage or a wrong key. */
  onError?: ((error: LeaseholdError, name: string) => void) | undefined;
}

export type FileHandler = (request: IncomingMessage, response: ServerResponse) => Promise<void>;

const NOT_FOUND_CODES = ["FILE_NOT_FOUND", "NOT_A_FILE", "NAME_INVALID", "NAME_OUTSIDE_ROOT"];

function refuse(response: ServerResponse, status: number, text: string, headers = {}): void {
  response.writeHead(status, { "content-type": "text/plain; charset=utf-8", ...headers }).end(`${text}\n`);
}

function parseTarget(url: string, prefix: string): { name: string; query: URLSearchParams } | undefined {
  const [path = ""] = url.split("?", 1);
  if (!path.startsWith(prefix)) return undefined;
  try {
    const name = decodeURIComponent(path.slice(prefix.length));
    return { name, query: new URLSearchParams(url.slice(path.length)) };
  } catch {
    return undefined;
  }
}

async function send(request: IncomingMessage, response: ServerResponse, name: string, file: EncryptedFile) {
  const { etag, size } = file;
  const { range: asked = "", "if-range": ifRange = etag } = request.headers;
  const { "if-match": ifMatch = "*", "if-none-match": ifNoneMatch = "" } = request.headers;
  if (!listsTag(ifMatch, etag)) return refuse(response, 412, "The file has changed.");
  if (listsTag(ifNoneMatch.replaceAll("W/", ""), etag)) return void response.writeHead(304, { etag }).end();

  const range = ifRange === etag ? parseRange(asked, size) : undefined;
  if (range === "none") {
    return refuse(response, 416, `The file has ${size} bytes.`, { "content-range": `bytes */${size}` });
  }
  const pieces = file.stream(range);
  // Decrypt the first piece before sending the status, so that damage at the start gives an error status
  // instead of a broken connection.
  const first = request.method === "HEAD" ? undefined : (await pieces.next()).value;
  response.writeHead(range ? 206 : 200, {
    etag,
    "accept-ranges": "bytes",
    "content-type": mediaType(name),
    "content-length": range ? range.end - range.start + 1 : size,
    ...(range && { "content-range": `bytes ${range.start}-${range.end}/${size}` }),
  });
  if (!first) return void response.end();
  response.write(first);
  await pipeline(pieces, response);
}

/**
 * Creates a request listener that serves a store's decrypted files, with support for ranges. It works with
 * `node:http`, Express, and Fastify's raw request. A failure to serve a file becomes an HTTP error status.
 *
 * @param store The store to serve.
 * @param options A `token`, an `authorize` callback or both, and an optional path prefix.
 * @throws `USAGE` if neither is given, or the token is not at least 16 printable ASCII characters without
 *   spaces.
 * @example
 * createServer(createFileHandler(store, { token, prefix: "/media" })).listen(7410, "127.0.0.1");
 */
export function createFileHandler(store: Pick<FileStore, "open">, options: HandlerOptions): FileHandler {
  const { token, authorize, onError } = options;
  if (token !== undefined || !authorize) assertToken(token ?? "");
  const prefix = `${(options.prefix ?? "").replace(/\/$/, "")}/`;

  async function isAuthorized(
    request: IncomingMessage,
    name: string,
    query: URLSearchParams,
  ): Promise<boolean> {
    if (token && (hasToken(token, request.headers.authorization) || isSigned(token, name, query)))
      return true;
    // Only normalised names reach `authorize`. Otherwise `./private/` could bypass a rule about `private/`.
    const plain = name.split("/").every((part) => !["", ".", ".."].includes(part) && !part.includes("\\"));
    return plain && (await authorize?.(request, name)) === true;
  }

  return async (request, response) => {
    // Forbid caching, because a cache would write the plaintext to a disk.
    response.setHeader("cache-control", "no-store").setHeader("x-content-type-options", "nosniff");
    if (request.method !== "GET" && request.method !== "HEAD") {
      return refuse(response, 405, "Files can only be read.", { allow: "GET, HEAD" });
    }
    const target = parseTarget(request.url ?? "", prefix);
    if (!target) return refuse(response, 404, "There is no such file.");
    const { name, query } = target;
    try {
      if (!(await isAuthorized(request, name, query))) {
        const text = "This needs the bearer token, or a signed URL that has not expired.";
        return refuse(response, 401, text, { "www-authenticate": "Bearer" });
      }
      const file = await store.open(name);
      await send(request, response, name, file).finally(file.close);
    } catch (thrown) {
      // This is not a failure: a browser closes the connection each time that it seeks.
      if (hasCode(thrown, "ERR_STREAM_PREMATURE_CLOSE", "ERR_STREAM_UNABLE_TO_PIPE")) return;
      if (hasCode(thrown, ...NOT_FOUND_CODES)) return refuse(response, 404, "There is no such file.");
      const error = toLeaseholdError(thrown, `serve ${name}`);
      if (response.headersSent) response.destroy();
      else refuse(response, 500, `The file cannot be read: ${error.code}.`);
      onError?.(error, name);
    }
  };
}

/** Lists no type that a browser would run as a page, so stored HTML and SVG are served as downloads. */
const MEDIA_TYPES = new Map(
  Object.entries({
    ".aac": "audio/aac",
    ".avif": "image/avif",
    ".flac": "audio/flac",
    ".gif": "image/gif",
    ".jpeg": "image/jpeg",
    ".jpg": "image/jpeg",
    ".json": "application/json",
    ".m4a": "audio/mp4",
    ".m4v": "video/mp4",
    ".mkv": "video/x-matroska",
    ".mov": "video/quicktime",
    ".mp3": "audio/mpeg",
    ".mp4": "video/mp4",
    ".ogg": "audio/ogg",
    ".ogv": "video/ogg",
    ".opus": "audio/ogg",
    ".pdf": "application/pdf",
    ".png": "image/png",
    ".txt": "text/plain; charset=utf-8",
    ".vtt": "text/vtt",
    ".wav": "audio/wav",
    ".webm": "video/webm",
    ".webp": "image/webp",
  }),
);

function mediaType(name: string): string {
  return MEDIA_TYPES.get(extname(name).toLowerCase()) ?? "application/octet-stream";
}

/**
 * Parses a `Range` header (RFC 9110, section 14). Returns "none" if the range cannot be satisfied. Returns
 * undefined, meaning the whole file, if the header is malformed or has several ranges.
 */
export function parseRange(
  header: string,
  size: number,
): { start: number; end: number } | "none" | undefined {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(header) ?? [];
  if (!first && !last) return undefined;
  if (first && last && Number(last) < Number(first)) return undefined;
  const start = first ? Number(first) : Math.max(0, size - Number(last));
  if (start >= size) return "none";
  return { start, end: first && last ? Math.min(Number(last), size - 1) : size - 1 };
}

/** Whether an `If-Match` or `If-None-Match` header matches the entity tag (RFC 9110, section 13). */
function listsTag(header: string, etag: string): boolean {
  return header.split(",").some((listed) => [etag, "*"].includes(listed.trim()));
}
