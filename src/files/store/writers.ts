/** A program that is writing a file would go on writing to the one that was replaced, and lose all of it. */
import { lstat, readdir, readlink } from "node:fs/promises";
import { join, sep } from "node:path";

/** On the link in /proc, this bit says that the descriptor was opened for writing (proc_pid_fd(5)). */
const WRITABLE = 0o200;

/** The paths under `root` that are open for writing. Only Linux tells, and only of processes that we may see. */
export async function openForWriting(root: string): Promise<Set<string>> {
  const paths = new Set<string>();
  if (process.platform !== "linux") return paths;
  const note = async (link: string): Promise<void> => {
    const path = await readlink(link);
    if (path.startsWith(join(root, sep)) && (await lstat(link)).mode & WRITABLE) paths.add(path);
  };
  for (const pid of await namesIn("/proc")) {
    if (!/^\d+$/.test(pid)) continue;
    const descriptors = await namesIn(`/proc/${pid}/fd`);
    // A descriptor may close, or its process end, at any moment.
    await Promise.allSettled(descriptors.map((descriptor) => note(`/proc/${pid}/fd/${descriptor}`)));
  }
  return paths;
}

function namesIn(directory: string): Promise<string[]> {
  return readdir(directory).catch(() => []);
}
