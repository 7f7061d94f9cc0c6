import { isUtf8 } from "node:buffer";
import { TextDecoder } from "node:util";
import { LeaseholdError } from "../../platform/errors.ts";

const BYTES_AT_ONCE = 16 * 1024;
const WESTERN = "windows-1252";

/** How Excel's and OpenDocument's own files begin. */
const WORKBOOKS = ["504b0304", "d0cf11e0"];

/** Western text has one or two accented letters in a row. Another script, misread as Western, has long runs of them. */
const FOREIGN_SCRIPT = /\P{ASCII}{3}|(?:\P{ASCII}[@-~]){4}/u;

export function invalidSpreadsheet(message: string, remedy: string): LeaseholdError {
  return new LeaseholdError("INVALID_SPREADSHEET", message, { remedy });
}

/** The text of a saved spreadsheet, in pieces. A legacy encoding that is plainly not Western has to be named. */
export function* decodeSpreadsheet(bytes: Buffer, encoding?: string): Generator<string> {
  if (WORKBOOKS.includes(bytes.toString("hex", 0, 4))) {
    throw invalidSpreadsheet(
      "This is a workbook, not a CSV file.",
      'Save it as "CSV UTF-8" and import that.',
    );
  }
  if (encoding !== undefined) return yield* decodeAs(bytes, encoding);
  const detected = detectEncoding(bytes);
  for (const text of decodeInPieces(bytes, new TextDecoder(detected))) {
    if (detected === WESTERN && FOREIGN_SCRIPT.test(text)) {
      throw invalidSpreadsheet(
        "The file's encoding is neither Unicode nor Western, so its names would be garbled.",
        'Save it as "CSV UTF-8", or name its encoding, such as windows-1251 or shift_jis.',
      );
    }
    yield text;
  }
}

function detectEncoding(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return "utf-16be";
  return isUtf8(bytes) ? "utf-8" : WESTERN;
}

function* decodeAs(bytes: Buffer, encoding: string): Generator<string> {
  try {
    const decoder = new TextDecoder(encoding, { fatal: true });
    // Any bytes are valid Windows-1252, so a Unicode file that is given that name would be garbled without an error.
    yield* decodeInPieces(
      bytes,
      decoder.encoding === WESTERN ? new TextDecoder(detectEncoding(bytes)) : decoder,
    );
  } catch {
    throw invalidSpreadsheet(
      `The file cannot be read in the encoding "${encoding}".`,
      "Name one such as windows-1250, windows-1251, macintosh, shift_jis, gbk or euc-kr.",
    );
  }
}

/** Without `stream`, Node 20 takes Windows-1252 for Latin-1, and loses its quotes and euro sign. */
function* decodeInPieces(bytes: Buffer, decoder: TextDecoder): Generator<string> {
  for (let start = 0; start < bytes.length; start += BYTES_AT_ONCE) {
    const text = decoder.decode(bytes.subarray(start, start + BYTES_AT_ONCE), { stream: true });
    yield start === 0 ? text.replace(/^\uFEFF+/, "") : text;
  }
  yield decoder.decode();
}
