export const MAX_REQUEST_BYTES = 64 * 1024;
const MAX_DEPTH = 32;

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const OPEN_BRACE = 0x7b;

const Kind = { illegal: 0, space: 1, open: 2, close: 3, other: 4 } as const;

/** What each byte means outside a string. */
const KINDS = new Uint8Array(256);
for (const [characters, kind] of [
  [" \t\r\n", Kind.space],
  ["{[", Kind.open],
  ["}]", Kind.close],
  ['":,0123456789+-.Etruefalsn', Kind.other],
] as const) {
  for (const byte of Buffer.from(characters)) KINDS[byte] = kind;
}

/**
 * The position of the next byte that may be special inside a string, or of the chunk's last byte if there is
 * none.
 */
function skipPlainText(chunk: Buffer, from: number): number {
  let at = from;
  while (at < chunk.length - 1 && (chunk[at] as number) > QUOTE && chunk[at] !== BACKSLASH) at++;
  return at;
}

/**
 * Cuts a byte stream into requests. A request ends with its closing brace, not with a newline, because
 * version 1 clients may spread one over several lines or send no newline at all.
 */
export class RequestFramer {
  /** Becomes true when the stream contains invalid syntax or a request that is too large. It is never reset. */
  broken = false;
  #partial = "";
  #depth = 0;
  #inString = false;
  #escaped = false;

  /** True between a request's first byte and its last. */
  get midRequest(): boolean {
    return this.#depth > 0;
  }

  /**
   * Returns the requests that `chunk` completes. Each byte is scanned once, however the stream is split into
   * chunks.
   */
  push(chunk: Buffer): string[] {
    const requests: string[] = [];
    let start = 0;
    for (let at = 0; at < chunk.length && !this.broken; at++) {
      if (this.#inString && !this.#escaped) at = skipPlainText(chunk, at);
      const byte = chunk[at] as number;
      if (this.#inString) this.#stepInString(byte);
      else if (this.#depth === 0 && byte !== OPEN_BRACE) {
        this.broken = KINDS[byte] !== Kind.space;
        start = at + 1;
      } else if (this.#closesRequest(byte) && this.#fits(at + 1 - start)) {
        requests.push(this.#complete(chunk, start, at + 1));
        start = at + 1;
      }
    }
    // Latin-1 preserves every byte, so a UTF-8 character that is split between two chunks stays intact. One
    // string also costs less than many small buffers.
    if (this.midRequest && this.#fits(chunk.length - start)) this.#partial += chunk.toString("latin1", start);
    return requests;
  }

  #stepInString(byte: number): void {
    if (byte < 0x20) this.broken = true;
    else if (this.#escaped) this.#escaped = false;
    else if (byte === BACKSLASH) this.#escaped = true;
    else if (byte === QUOTE) this.#inString = false;
  }

  #closesRequest(byte: number): boolean {
    const kind = KINDS[byte];
    if (kind === Kind.close) return --this.#depth === 0;
    if (kind === Kind.open) this.broken = ++this.#depth > MAX_DEPTH;
    else if (kind === Kind.illegal) this.broken = true;
    else this.#inString = byte === QUOTE;
    return false;
  }

  #fits(more: number): boolean {
    this.broken ||= this.#partial.length + more > MAX_REQUEST_BYTES;
    return !this.broken;
  }

  #complete(chunk: Buffer, start: number, end: number): string {
    if (this.#partial === "") return chunk.toString("utf8", start, end);
    const whole = Buffer.from(this.#partial + chunk.toString("latin1", start, end), "latin1");
    this.#partial = "";
    return whole.toString("utf8");
  }
}
