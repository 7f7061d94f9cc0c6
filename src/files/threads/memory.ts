/**
 * Frees buffers early. Node's ciphers allocate a new buffer for each output. If these wait for the garbage
 * collector, tens of megabytes accumulate, and each new buffer causes cache misses or page faults. That costs
 * more than the encryption itself.
 */
import { MessageChannel } from "node:worker_threads";

const { port1: closedPort } = new MessageChannel();
closedPort.close();

/** Frees buffers now, by transferring them to a closed port. They read as empty afterwards. */
export function release(pieces: readonly Uint8Array[]): void {
  // Smaller buffers may be slices of Node's shared pool.
  const own = pieces.filter((piece) => piece.length > Buffer.poolSize);
  if (own.length === 0) return;
  closedPort.postMessage(
    undefined,
    own.map((piece) => piece.buffer as ArrayBuffer),
  );
}

/**
 * glibc hands freed memory back to the kernel once there is more of it than twice the largest mapped
 * block freed so far (mallopt(3), M_MMAP_THRESHOLD). Freeing one large block, never touched, stops it
 * doing so after every batch.
 */
export function keepHeap(): void {
  release([Buffer.allocUnsafeSlow(16 * 1024 * 1024)]);
}
