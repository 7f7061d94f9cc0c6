const REMEMBERED = 65_536;

/** The latest nonces. The oldest makes room for the newest, so a busy client locks nobody out. */
export class RecentNonces {
  readonly #seen = new Set<string>();
  readonly #ring: string[] = [];
  #next = 0;

  /** Remembers the nonce. False if it is already among the latest. */
  admit(nonce: string): boolean {
    if (this.#seen.has(nonce)) return false;
    const oldest = this.#ring[this.#next];
    if (oldest !== undefined) this.#seen.delete(oldest);
    this.#seen.add(nonce);
    this.#ring[this.#next] = nonce;
    this.#next = (this.#next + 1) % REMEMBERED;
    return true;
  }
}
