import { type JsonObject, parseObject } from "../platform/json.ts";

/**
 * Parses a signed file that went through e-mail, chat or an editor. Such files contain only names and
 * base64url, so it is safe to remove all white space and `>` quoting marks, and to turn curly quotes into
 * straight ones.
 */
export function parseMailedJson(text: string): JsonObject | undefined {
  // Matches single characters: the file is untrusted, and a pattern that matches runs of characters could
  // backtrack.
  const bare = text.replace(/[\s\p{Cf}\p{Cc}>]/gu, "").replace(/[“”„]/g, '"');
  return parseObject(bare.replace(/^```[a-z]{0,16}|```$/g, ""));
}

export function formatSignedFile(content: object): string {
  return `${JSON.stringify(content, null, 2)}\n`;
}
