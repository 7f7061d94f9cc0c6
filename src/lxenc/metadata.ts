/** Reads the parts of an encrypted file that need no key: its header and its chunk layout. */
import { damaged } from "./damage.ts";
import { type Header, PREAMBLE_BYTES, readHeaderBytes } from "./header.ts";
import { computeLayout, type Layout, scanLayout } from "./layout.ts";
import type { Source } from "./source.ts";

const USUAL_HEADER_BYTES = 512;
const CACHED_FILES = 256;
const CACHED_RUNS = 1_000_000;

export async function storedHeader(source: Source): Promise<Buffer> {
  const start = await source.read(Buffer.allocUnsafe(USUAL_HEADER_BYTES), 0);
  let end = 0;
  return readHeaderBytes(async (length) => {
    end += length;
    if (end <= start.length) return start.subarray(end - length, end);
    return source.read(Buffer.allocUnsafe(length), end - length);
  });
}

/** A cache of the layouts of version 1 files, with the least recently used first. */
const indexes = new Map<string, Layout>();

function remember(identity: string, layout: Layout): void {
  indexes.delete(identity);
  indexes.set(identity, layout);
  let runs = [...indexes.values()].reduce((sum, { runs }) => sum + runs.length, 0);
  for (const [oldest, evicted] of indexes) {
    if (indexes.size <= CACHED_FILES && runs <= CACHED_RUNS) break;
    indexes.delete(oldest);
    runs -= evicted.runs.length;
  }
}

/** The file's chunk layout. It is computed from lengths only, and is not authenticated. */
export async function storedLayout(
  source: Source,
  { version, chunkSize }: Pick<Header, "version" | "chunkSize">,
  headerLength: number,
): Promise<Layout> {
  const start = PREAMBLE_BYTES + headerLength;
  if (version === 2) {
    const layout = computeLayout(chunkSize, start, source.size);
    if (!layout) throw damaged("cut");
    return layout;
  }
  const layout = indexes.get(source.identity ?? "") ?? (await scanLayout(chunkSize, start, source));
  if (source.identity) remember(source.identity, layout);
  return layout;
}
