import { DAY, SECOND } from "../duration.ts";
import { boolean, duration, integer, setting } from "./kinds.ts";

export const database = {
  rekey_every: setting(duration(SECOND), 180 * DAY, "How long after one completed rekey the next is due."),
  memory_only: setting(boolean, false, "Keeps databases in memory, and nothing of them on disk."),
  open_timeout: setting(
    duration(),
    20 * SECOND,
    "How long opening waits for another process's rekey or recovery.",
  ),
  max_snapshots: setting(
    integer(1, 10_000_000),
    100_000,
    "On the server: how many snapshots one account may hold.",
  ),
};
