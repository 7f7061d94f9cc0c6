import { type JsonObject, parseObject } from "../platform/json.ts";

/** Limits the work on a file that is nothing but braces. */
const MAX_CANDIDATES = 64;
/** An envelope, and the certificate in it. */
const MAX_DEPTH = 4;

/**
 * Finds the different signed files of one kind in a text that went through e-mail, chat or an editor. Such files
 * contain only names and base64url, so it is safe to remove all white space and `>` quoting marks, and to turn curly
 * quotes into straight ones. A greeting, a signature or a Markdown fence around a file is ignored.
 */
export function findSignedFiles<File>(text: string, isWanted: (value: unknown) => value is File): File[] {
  // Matches single characters: the file is untrusted, and a pattern that matches runs of characters could
  // backtrack.
  const bare = text.replace(/[\s\p{Cf}\p{Cc}>]/gu, "").replace(/[“”„]/g, '"');
  const found = new Map<string, File>();
  for (let start = bare.indexOf('{"'), tried = 0; start >= 0 && tried < MAX_CANDIDATES; tried++) {
    const json = bare.slice(start, endOfObject(bare, start));
    const object: JsonObject | undefined = parseObject(json);
    if (isWanted(object)) found.set(json, object);
    // A file that is cut short must not be mistaken for the certificate inside it.
    const next = bare.indexOf('{"', object ? start + json.length : start + 1);
    start = next >= 0 && bare.endsWith('"cert":', next) ? bare.indexOf('{"', next + 1) : next;
  }
  return [...found.values()];
}

/** The index after the brace that closes the one at `start`, or `start` if there is none. */
function endOfObject(text: string, start: number): number {
  const braces = /[{}]/g;
  braces.lastIndex = start;
  for (let depth = 0, brace = braces.exec(text); brace && depth <= MAX_DEPTH; brace = braces.exec(text)) {
    depth += brace[0] === "{" ? 1 : -1;
    if (depth === 0) return braces.lastIndex;
  }
  return start;
}

export function formatSignedFile(content: object): string {
  return `${JSON.stringify(content, null, 2)}\n`;
}
