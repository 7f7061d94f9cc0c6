/** What a device makes of the server's copy of a snapshot. Nothing here does I/O. */
import { covers, merged, newId, type Revision, type Snapshot } from "../../protocol/snapshots.ts";

export interface Local extends Snapshot {
  /**
   * `edited` and `offered` wait to be pushed; an offer is an unedited snapshot that a restored server may lack.
   * `doubted` is clean, but gone unless the pull that is under way brings it.
   */
  state: "clean" | "edited" | "offered" | "doubted";
  /** The edit that was last pushed, whose reply may have been lost. */
  sent: string | null;
}

function adopted(remote: Snapshot): Local {
  const { key, value, revision } = remote;
  return { key, value, revision, edit: null, sent: null, state: "clean" };
}

export function reconcile(local: Local | undefined, remote: Snapshot): Local | "conflict" {
  if (!local) return adopted(remote);
  if (local.state === "edited") return reconcileEdit(local, remote);
  if (covers(remote.revision, local.revision)) return adopted(remote);
  if (covers(local.revision, remote.revision)) return local;
  return local.state === "offered" ? diverged(local, remote) : adopted(remote);
}

function reconcileEdit(local: Local, remote: Snapshot): Local | "conflict" {
  if (remote.edit !== null && remote.edit === local.sent)
    return acknowledged(local, local.sent, remote.revision);
  if (covers(local.revision, remote.revision)) return local;
  // A snapshot made afresh under a key that was deleted before this device ever had it contradicts nothing.
  const recreated = remote.value === null && Object.keys(local.revision).length === 0;
  return recreated ? resolvedTo(local, remote, local.value) : diverged(local, remote);
}

function diverged(local: Local, remote: Snapshot): Local | "conflict" {
  return local.value === remote.value ? resolvedTo(local, remote, remote.value) : "conflict";
}

/** The snapshot once `value` is chosen as the successor of both. */
export function resolvedTo(local: Local, remote: Snapshot, value: string | null): Local {
  if (value === remote.value && covers(remote.revision, local.revision)) return adopted(remote);
  const revision = merged(local.revision, remote.revision);
  return { key: local.key, value, revision, edit: newId(), sent: null, state: "edited" };
}

/** The snapshot once the server has stored `edit`. It may have been edited again meanwhile. */
export function acknowledged(local: Local, edit: string | null, revision: Revision): Local {
  const latest = covers(local.revision, revision) ? local.revision : revision;
  if (local.edit === edit) return adopted({ ...local, revision: latest });
  return { ...local, revision: latest };
}
