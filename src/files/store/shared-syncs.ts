import type { FileHandle } from "node:fs/promises";
import type { Disk } from "../../platform/disk.ts";

/**
 * Wraps a disk so that concurrent renames in one directory share one directory sync. A caller always waits
 * for a sync that has not started yet, because a running one may have started before the caller's rename.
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
