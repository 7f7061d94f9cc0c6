const FIRST_AFTER = 300;
const EVERY = 100;
const CLEAR_LINE = "\r\x1b[K";

function formatBytes(bytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power > 0 ? 1 : 0)} ${units[power]}`;
}

/** One line on a terminal, redrawn. Short commands, and those whose errors go elsewhere, show none. */
export class Progress {
  readonly #started = performance.now();
  #due = process.stderr.isTTY ? this.#started + FIRST_AFTER : Number.POSITIVE_INFINITY;
  #shown = false;
  #files = 0;
  #done = 0;
  #total: number | undefined;

  bytes(done: number, total: number | undefined): void {
    [this.#done, this.#total] = [done, total];
    this.#draw();
  }

  file(): void {
    this.#files++;
    this.#draw();
  }

  clear(): void {
    if (this.#shown) process.stderr.write(CLEAR_LINE);
    this.#shown = false;
  }

  #draw(): void {
    const now = performance.now();
    if (now < this.#due) return;
    [this.#due, this.#shown] = [now + EVERY, true];
    const parts = [
      this.#files > 0 && `${this.#files} files`,
      this.#total && `${Math.floor((100 * this.#done) / this.#total)}% of ${formatBytes(this.#total)}`,
      !this.#total && formatBytes(this.#done),
      `${formatBytes((1000 * this.#done) / (now - this.#started))}/s`,
    ];
    process.stderr.write(CLEAR_LINE + parts.filter(Boolean).join(", "));
  }
}
