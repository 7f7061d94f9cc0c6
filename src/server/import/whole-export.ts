/** For the command and the console, so it imports nothing. */

export interface ExportPage {
  csv: string;
  count: number;
  next: string | null;
}

export async function wholeExport(
  page: (cursor: string | undefined) => Promise<ExportPage>,
): Promise<{ parts: string[]; count: number }> {
  const whole = { parts: [] as string[], count: 0 };
  for (let cursor: string | null | undefined; cursor !== null; ) {
    const { csv, count, next }: ExportPage = await page(cursor);
    whole.parts.push(csv);
    whole.count += count;
    cursor = next ?? null;
  }
  return whole;
}
