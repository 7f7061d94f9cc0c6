import { LeaseholdError } from "../platform/errors.ts";
import { PIECE_BYTES } from "./chunk.ts";
import { yieldToEventLoop } from "./time-slice.ts";

/** Bytes in memory, a Node stream, a web stream, or any other iterable of bytes. */
export type Bytes = Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

async function* piecesOf(bytes: Bytes): AsyncGenerator<Uint8Array, void> {
  for await (const piece of bytes instanceof Uint8Array ? [bytes] : bytes) {
    if (!(piece instanceof Uint8Array)) {
      throw new LeaseholdError("USAGE", `Expected bytes, and got a value of type ${typeof piece}.`, {
        remedy: "Pass text through Buffer.from(), and set no encoding on a stream.",
      });
    }
    yield piece;
  }
}

/** Reads a source in pieces of the requested lengths. It copies the bytes, so the source may reuse its buffers. */
export class ByteReader {
  readonly #source: AsyncGenerator<Uint8Array, void>;
  #unread: Uint8Array = new Uint8Array();
  #buffer = Buffer.alloc(0);

  constructor(bytes: Bytes) {
    this.#source = piecesOf(bytes);
  }

  /** The next `length` bytes, or fewer at the end. They are valid until the next call. */
  async take(length: number): Promise<Buffer> {
    let filled = 0;
    while (filled < length && !(await this.atEnd())) {
      const piece = this.#unread.subarray(0, Math.min(length - filled, 4 * PIECE_BYTES));
      this.#reserve(filled, filled + piece.length, length);
      this.#buffer.set(piece, filled);
      this.#unread = this.#unread.subarray(piece.length);
      filled += piece.length;
      await yieldToEventLoop();
    }
    return this.#buffer.subarray(0, filled);
  }

  async atEnd(): Promise<boolean> {
    while (this.#unread.length === 0) {
      const { done, value } = await this.#source.next();
      if (done) return true;
      this.#unread = value;
    }
    return false;
  }

  async close(): Promise<void> {
    await this.#source.return();
  }

  /** Grows the buffer on demand, so that a small file does not allocate a buffer for a whole chunk. */
  #reserve(filled: number, needed: number, most: number): void {
    if (needed <= this.#buffer.length) return;
    const larger = Buffer.allocUnsafeSlow(needed > PIECE_BYTES ? most : Math.min(most, 2 * needed));
    this.#buffer.copy(larger, 0, 0, filled);
    this.#buffer = larger;
  }
}
