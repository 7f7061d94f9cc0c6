/** The headers that decide what part of a file is sent, and as what (RFC 9110, sections 13 and 14). */
import { extname } from "node:path";

/** Nothing that a browser would run as a page: stored HTML and SVG are plain downloads. */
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

export function mediaType(name: string): string {
  return MEDIA_TYPES.get(extname(name).toLowerCase()) ?? "application/octet-stream";
}

/** Undefined means the whole file, which is the answer to a malformed header or to several ranges. */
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

export function listsTag(header: string, etag: string): boolean {
  return header.split(",").some((listed) => [etag, "*"].includes(listed.trim()));
}
