import type { Socket } from "node:net";
import { RequestFramer } from "../../protocol/check/framing.ts";

const MAX_UNREAD_BYTES = 1024 * 1024;

/** One connection to the check socket. */
export class Peer {
  readonly framer = new RequestFramer();
  /** It has sent a version 2 request under a valid MAC. */
  trusted = false;
  /** Operations under way. */
  operations = 0;
  /** Sweeps since it connected, or last completed a request. */
  sweeps = 0;
  /** The agent has said its last word. */
  ended = false;
  /** The client has said its last. */
  finished = false;
  /** Its input so far ends with a newline, so no more of it is likely to be on its way. */
  atLineEnd = false;
  readonly #socket: Socket;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** What `work` sends goes out in one write. */
  batchWrites(work: () => void): void {
    this.#socket.cork();
    try {
      work();
    } finally {
      this.#socket.uncork();
    }
  }

  send(line: string): void {
    const socket = this.#socket;
    if (this.ended) return;
    if (socket.writableLength > MAX_UNREAD_BYTES) this.drop();
    // A client that does not read its replies is not read from either.
    else if (!socket.write(line) && !socket.isPaused()) socket.pause().once("drain", () => socket.resume());
    if (this.finished && this.operations === 0) this.end();
  }

  end(line = ""): void {
    if (this.ended) return;
    this.ended = true;
    const socket = this.#socket;
    if (line !== "") socket.write(line);
    // Closing over unread input would reset the connection, and the client could lose the reply.
    if (socket.writableLength > 0 || this.framer.broken || !this.atLineEnd) socket.end();
    else socket.destroy();
  }

  drop(): void {
    this.ended = true;
    this.#socket.destroy();
  }
}
