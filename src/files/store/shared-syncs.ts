import type { FileHandle } from "node:fs/promises";
import type { Disk } from "../../platform/disk.ts";

/**
 * A disk on which renames in one directory share its syncs. A caller never joins a sync that is under
 * way, which could have begun before its rename: it joins the next.
 */
export function sharingSyncs(disk: Disk<FileHandle>): Disk<FileHandle> {
  const latest = new Map<string, Promise<void>>();
  const notBegun = new Map<string, Promise<void>>();

  async function syncNext(path: string): Promise<void> {
    await latest.get(path)?.catch(() => undefined);
    notBegun.delete(path);
    try {
      await disk.syncDirectory(path);
    } finally {
      if (!notBegun.has(path)) latest.delete(path);
    }
  }

  return {
    ...disk,
    syncDirectory(path) {
      const next = notBegun.get(path) ?? syncNext(path);
      notBegun.set(path, next);
      latest.set(path, next);
      return next;
    },
  };
}
