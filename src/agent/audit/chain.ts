/** Appends records to one chain of the audit log, and keeps the chain within its size limit. */
import type { KeyObject } from "node:crypto";
import { join } from "node:path";
import type { Disk } from "../../platform/disk.ts";
import { removeFile, replaceFile } from "../../platform/durable.ts";
import {
  type AuditEntry,
  type ChainName,
  HEAD_LOST,
  type Head,
  headName,
  isTorn,
  openHead,
  openRecord,
  sealLine,
  segmentName,
  segmentsAmong,
} from "./record.ts";

const SEGMENTS = 8;
const MAX_QUEUED = 4096;
const NEWLINE = 0x0a;

export const EMPTY_HEAD: Head = { v: 1, first: 1, last: 0, last_mac: "" };

export interface ChainOptions {
  disk: Disk;
  directory: string;
  name: ChainName;
  maxBytes: number;
  /** Called when a record is written, because an event can happen before the state, which holds the id, is loaded. */
  agentId(): string;
  /** Creates the entries that describe the chain itself, such as `audit_records_dropped`. */
  entry(event: string, fields?: object): AuditEntry;
}

interface Position {
  head: Head;
  segments: number[];
  /** The size of the newest segment. */
  bytes: number;
}

export function writeHead(
  disk: Disk,
  directory: string,
  name: ChainName,
  key: KeyObject,
  head: Head,
): Promise<void> {
  return replaceFile(disk, join(directory, headName(name)), `${sealLine(key, name, head).line}\n`);
}

export class Chain {
  readonly #options: ChainOptions;
  readonly #queue: AuditEntry[] = [];
  #dropped = 0;
  /** Undefined until it is read from the disk, and again after any failure. */
  #position: Position | undefined;
  /** The sequence number of the first queued entry in a write that may have partly succeeded. */
  #unconfirmed: number | undefined;

  constructor(options: ChainOptions) {
    this.#options = options;
  }

  get isBehind(): boolean {
    return this.#queue.length > 0;
  }

  add(entry: AuditEntry): void {
    if (this.#queue.length < MAX_QUEUED) this.#queue.push(entry);
    else this.#dropped++;
  }

  forgetPosition(): void {
    this.#position = undefined;
  }

  /** Writes the queued entries. Calls must not overlap. After a failure the entries stay queued. */
  async flush(key: KeyObject): Promise<void> {
    while (this.isBehind) {
      const position = this.#position ?? (await this.#recover(key));
      this.#position = undefined;
      this.#position = this.isBehind ? await this.#append(key, position) : position;
      if (this.#dropped === 0) continue;
      this.#queue.push(this.#options.entry("audit_records_dropped", { count: this.#dropped }));
      this.#dropped = 0;
    }
  }

  #path(firstSeq: number): string {
    return join(this.#options.directory, segmentName(this.#options.name, firstSeq));
  }

  /**
   * Writes as many entries as fit in one segment. It writes the records, then the head, and only then deletes old
   * segments.
   */
  async #append(key: KeyObject, position: Position): Promise<Position> {
    const { disk, directory, name, maxBytes, agentId } = this.#options;
    let { last, last_mac } = position.head;
    const isFull = position.segments.length === 0 || position.bytes >= maxBytes / SEGMENTS;
    const segments = isFull ? [...position.segments, last + 1] : position.segments;
    let bytes = isFull ? 0 : position.bytes;
    const lines: string[] = [];
    for (const entry of this.#queue) {
      if (bytes >= maxBytes / SEGMENTS) break;
      const { line, mac } = sealLine(key, name, {
        ...entry,
        agent_id: agentId(),
        seq: ++last,
        prev: last_mac,
      });
      lines.push(`${line}\n`);
      last_mac = mac;
      bytes += Buffer.byteLength(line) + 1;
    }
    this.#unconfirmed = position.head.last + 1;
    await this.#write(segments.at(-1) ?? 1, lines.join(""), position.bytes === 0 || isFull);
    this.#queue.splice(0, lines.length);
    this.#unconfirmed = undefined;

    const kept = segments.slice(-SEGMENTS);
    const first = kept.length < segments.length ? (kept[0] ?? 1) : position.head.first;
    const head: Head = { v: 1, first, last, last_mac };
    await writeHead(disk, directory, name, key, head);
    for (const old of segments.slice(0, -SEGMENTS)) await removeFile(disk, this.#path(old));
    return { head, segments: kept, bytes };
  }

  async #write(segment: number, text: string, isNew: boolean): Promise<void> {
    const { disk, directory } = this.#options;
    const file = await disk.open(this.#path(segment), "a", 0o600);
    try {
      await file.writeFile(text);
      await file.sync();
    } finally {
      await file.close();
    }
    if (isNew) await disk.syncDirectory(directory);
  }

  /**
   * Reads the write position from disk. If records are missing, numbering continues from the head, so that
   * verification still finds the gap.
   */
  async #recover(key: KeyObject): Promise<Position> {
    const { disk, directory, name, entry } = this.#options;
    const segments = segmentsAmong(await disk.list(directory), name);
    const saved = openHead(key, name, await disk.read(join(directory, headName(name))));
    const newest = segments.at(-1);
    const content = newest === undefined ? Buffer.alloc(0) : await this.#repairSegment(newest);
    const tail = openRecord(key, name, content.toString().trimEnd().split("\n").at(-1) ?? "");
    let head = saved ?? { ...EMPTY_HEAD, first: segments[0] ?? 1, last: (newest ?? 1) - 1 };
    if (tail && tail.seq > head.last) head = { ...head, last: tail.seq, last_mac: tail.mac };
    if (this.#unconfirmed !== undefined) this.#queue.splice(0, head.last + 1 - this.#unconfirmed);
    this.#unconfirmed = undefined;
    if (!saved && this.#queue[0]?.event !== HEAD_LOST) this.#queue.unshift(entry(HEAD_LOST));
    return { head, segments, bytes: content.length };
  }

  /** Removes a partial last line left by a power cut or a full disk, and syncs the complete lines. */
  async #repairSegment(segment: number): Promise<Buffer> {
    const { disk } = this.#options;
    const content = (await disk.read(this.#path(segment))) ?? Buffer.alloc(0);
    const end = content.lastIndexOf(NEWLINE) + 1;
    if (end === content.length) {
      await this.#write(segment, "", true);
      return content;
    }
    const isWhole = !isTorn(content.subarray(end).toString());
    const mended = isWhole ? Buffer.concat([content, Buffer.of(NEWLINE)]) : content.subarray(0, end);
    await replaceFile(disk, this.#path(segment), mended);
    return mended;
  }
}
