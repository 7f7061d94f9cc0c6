const PAGE_BYTES = 4096;

/**
 * A buffer to read a file into, again and again.
 *
 * On AMD Zen 3 the kernel copies five times slower when the destination lies 1 to 31 bytes further
 * into its page than the source does, and malloc puts a large buffer 16 bytes into one. So each read
 * is placed half a page away.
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
