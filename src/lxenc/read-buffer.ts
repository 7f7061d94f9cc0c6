const PAGE_BYTES = 4096;

/**
 * A reusable buffer for file reads.
 *
 * On AMD Zen 3, the kernel copies five times slower when the destination's offset in its page is 1 to 31 bytes
 * greater than the source's. malloc places a large buffer 16 bytes into a page, which is in that range. So each
 * read is placed half a page away from the source's offset.
 */
export class ReadBuffer {
  #bytes = Buffer.alloc(0);

  /** Room for `length` bytes from `position` in the file. It is valid until the next call. */
  at(position: number, length: number): Buffer {
    if (length < PAGE_BYTES) return Buffer.allocUnsafe(length);
    if (this.#bytes.length < length + PAGE_BYTES) this.#bytes = Buffer.allocUnsafeSlow(length + PAGE_BYTES);
    const skew = (position + PAGE_BYTES / 2) % PAGE_BYTES;
    return this.#bytes.subarray(skew, skew + length);
  }
}
