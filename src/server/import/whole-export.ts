/** Follows an export through its pages. The command and the console use this file, so it imports nothing. */

interface ExportPage {
  csv: string;
  count: number;
  next: string | null;
}

type ReadPage = (cursor: string | undefined) => Promise<ExportPage>;

/** Passes each page of an export to `write`, and returns the number of licences. */
export async function streamExport(readPage: ReadPage, write: (csv: string) => unknown): Promise<number> {
  let total = 0;
  for (let cursor: string | null | undefined; cursor !== null; ) {
    const { csv, count, next }: ExportPage = await readPage(cursor);
    await write(csv);
    total += count;
    cursor = next ?? null;
  }
  return total;
}

export async function wholeExport(readPage: ReadPage): Promise<{ parts: string[]; count: number }> {
  const parts: string[] = [];
  return { parts, count: await streamExport(readPage, (csv) => parts.push(csv)) };
}
