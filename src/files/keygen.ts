import { dirname } from "node:path";
import { systemDisk } from "../platform/disk.ts";
import { toLeaseholdError } from "../platform/errors.ts";

/** Written under its own name, not renamed there: only `open` can refuse to overwrite on every file system. */
export async function writeKeyFile(path: string, key: string): Promise<void> {
  const failed = (error: unknown): never => {
    throw toLeaseholdError(error, `write the key file ${path}`);
  };
  const file = await systemDisk.open(path, "wx", 0o600).catch(failed);
  try {
    await file.writeFile(`${key}\n`);
    await file.sync();
    await systemDisk.syncDirectory(dirname(path));
  } catch (error) {
    await systemDisk.remove(path);
    failed(error);
  } finally {
    await file.close();
  }
}
