import { type JsonObject, parseObject } from "../platform/json.ts";

/**
 * Reads a signed file that went through e-mail, chat or an editor. Such files hold only names and base64url,
 * so white space and a reply's quoting marks can go wherever they stand, and curly quotes were straight.
 */
export function parseMailedJson(text: string): JsonObject | undefined {
  // A character at a time: the file is untrusted, and a pattern over runs of them could backtrack.
  const bare = text.replace(/[\s\p{Cf}\p{Cc}>]/gu, "").replace(/[“”„]/g, '"');
  return parseObject(bare.replace(/^```[a-z]{0,16}|```$/g, ""));
}

export function formatSignedFile(content: object): string {
  return `${JSON.stringify(content, null, 2)}\n`;
}
