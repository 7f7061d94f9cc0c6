import { isUtf8 } from "node:buffer";
import { LeaseholdError } from "../../platform/errors.ts";
import { decodeText } from "../../platform/text.ts";

/** How Excel's and OpenDocument's own files begin. */
const WORKBOOKS = ["504b0304", "d0cf11e0"];

/** Western text has its accents one or two at a time. Another script, read as Western, is nothing but. */
const FOREIGN_SCRIPT = /\P{ASCII}{3}|(?:\P{ASCII}[@-~]){4}/u;

export function invalidSpreadsheet(message: string, remedy: string): LeaseholdError {
  return new LeaseholdError("INVALID_SPREADSHEET", message, { remedy });
}

/** The text of a saved spreadsheet. A legacy encoding that is plainly not Western has to be named. */
export function decodeSpreadsheet(bytes: Buffer, encoding?: string): string {
  if (WORKBOOKS.includes(bytes.toString("hex", 0, 4))) {
    throw invalidSpreadsheet(
      "This is a workbook, not a CSV file.",
      'Save it as "CSV UTF-8" and import that.',
    );
  }
  if (encoding !== undefined) return decodeAs(bytes, encoding);
  const text = decodeText(bytes);
  const isEightBit = text.length === bytes.length && !isUtf8(bytes);
  if (isEightBit && FOREIGN_SCRIPT.test(text)) {
    throw invalidSpreadsheet(
      "The file's encoding is neither Unicode nor Western, so its names would be garbled.",
      'Save it as "CSV UTF-8", or name the encoding, as in --encoding windows-1251 or --encoding shift_jis.',
    );
  }
  return text;
}

function decodeAs(bytes: Buffer, encoding: string): string {
  try {
    const decoder = new TextDecoder(encoding, { fatal: true });
    // Node 20 takes Windows-1252 for Latin-1, and loses its quotes and euro sign.
    return decoder.encoding === "windows-1252" ? decodeText(bytes) : decoder.decode(bytes);
  } catch {
    throw invalidSpreadsheet(
      `The file cannot be read in the encoding "${encoding}".`,
      "Name one such as windows-1250, windows-1251, macintosh, shift_jis, gbk or euc-kr.",
    );
  }
}
